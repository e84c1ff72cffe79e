"""Effects for the groups of a new table that were not fitted.

They are a variable of their own, which the fitted draws lack, so that PyMC draws it given tau2.
It exists only while there are such groups: until then the graph holds just what is fitted.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between

from cosreg.models.basics.arrays import Tensor
from cosreg.models.terms.group import Group


def set_new_groups(
    graph: pm.Model, prefix: str, term: Group, index: Tensor, labels: pd.Series
) -> None:
    """Make the vector that `index` picks from long enough for its present values."""
    name, dimension = f"{prefix}{term.coefficient_name}_new", f"{prefix}{term.dimension}_new"
    codes, first = np.unique(index.get_value(), return_index=True)
    new = [str(label) for label in labels.iloc[first[codes >= len(term.groups)]]]
    if not new and name not in graph.named_vars:
        return
    if name in graph.named_vars:
        _remove(graph, name, dimension)
    effects = graph[prefix + term.coefficient_name]
    if new:
        with graph:
            graph.add_coord(dimension, new)
            sd = pt.sqrt(graph[prefix + term.tau2_name])
            mean = sum(
                graph[prefix + phi] * graph[f"{prefix}{earlier.coefficient_name}_new"]
                for phi, earlier in zip(term.phi_names, term.earlier, strict=True)
            )
            effects = pt.concatenate([effects, pm.Normal(name, mean, sd, dims=dimension)])
    for node in list(applys_between([], list(graph.named_vars.values()))):
        if node.inputs[1:] == [index]:
            node.inputs[0] = effects


def _remove(graph: pm.Model, name: str, dimension: str) -> None:
    """PyMC can drop a variable only from a copy of the model."""
    variable = graph.named_vars.pop(name)
    graph.free_RVs.remove(variable)
    del graph.values_to_rvs[graph.rvs_to_values.pop(variable)]
    del graph.rvs_to_transforms[variable], graph.rvs_to_initial_values[variable]
    del graph.named_vars_to_dims[name], graph.coords[dimension], graph.dim_lengths[dimension]
    vars(graph).pop(graph.name_of(name), None)
