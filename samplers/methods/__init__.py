"""The methods of `Model.fit`: from specifications to their posteriors."""
