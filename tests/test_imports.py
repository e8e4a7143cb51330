"""The package's modules depend on each other in one direction only."""

from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_by_way_of_others():
    graph = grimp.build_graph("dqlm", cache_dir=None)  # It counts imports wherever they stand.
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # A cycle raises, and names itself.
    assert order.index("dqlm.errors") < order.index("dqlm.model")
