"""Effects for the groups and times of a new table that were not fitted.

They are a variable of their own, which the fitted draws lack, so that PyMC draws it given those.
It exists only while there are such groups: until then the graph holds just what is fitted.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between

from cosreg.models.basics.arrays import Tensor
from cosreg.models.graphs.containers import Filling, NewTable
from cosreg.models.terms.random_effects import RandomEffects


def set_new_groups(graph: pm.Model, filling: Filling, index: Tensor, rows: NewTable) -> None:
    """Make the vector that `index` picks from long enough for its present values."""
    term, prefix, design = filling.term, filling.prefix, filling.source.design
    assert isinstance(term, RandomEffects)
    name, dimension = f"{prefix}{term.coefficient_name}_new", f"{prefix}{term.dimension}_new"
    codes, first = np.unique(index.get_value(), return_index=True)
    first = first[codes >= term.prior.size]
    table, inputs = rows.table.iloc[first], rows.covariates.take(first).inputs
    parts = [design.group_labels(term.grouping, table)] if term.grouping else []
    if term.input != term.grouping:
        parts.append(pd.Series(design.column_of(term.input).restore(inputs[term.input])))
    new = [", ".join(map(str, label)) for label in zip(*parts, strict=True)]
    if not new and name not in graph.named_vars:
        return
    if name in graph.named_vars:
        _remove(graph, name, dimension)
    effects = graph[prefix + term.coefficient_name]
    if new:
        with graph:
            graph.add_coord(dimension, new)
            named = graph.named_vars.items()
            known = {key.removeprefix(prefix): v for key, v in named if key.startswith(prefix)}
            drawn = term.add_new_to_graph(name, dimension, known, inputs)
            effects = pt.concatenate([effects, drawn])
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
