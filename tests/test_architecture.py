"""The claims of the manual's page on the architecture, checked on the source.

Each rule gives its breaches in any set of sources. One test finds none in the real sources, and
another plants a breach, to show that the rule can fail.
"""

import ast
import collections
import functools
import graphlib
import re
from pathlib import Path

import pytest

import mcjax
from mcjax.geometry import metric

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")
FIRST_CELLS = re.findall(r"^\| (`.*?) \|", PAGE.split("| Part |")[0], re.MULTILINE)
DEPTH = {
    name: depth
    for depth, cell in enumerate(FIRST_CELLS)
    for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)
}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text("utf-8")
    )
    for path in ROOT.glob("mcjax/**/*.py")
}
EXECUTION = "mcjax.engine.execution"


@functools.cache
def nodes(source):
    return list(ast.walk(ast.parse(source)))


@functools.cache
def paths_used(source):
    """Every dotted path that a file imports or spells out, inside functions too."""
    found = set()
    for node in nodes(source):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{'.' * node.level}{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            found.add(ast.unparse(node))
        elif isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
            found |= {x.value for x in node.args if isinstance(x, ast.Constant)}
    return found


def imports(sources):
    """Each module of mcjax, with each other one that it imports."""
    for module, source in sources.items():
        for path in paths_used(source):
            target = path if path in sources else path.rpartition(".")[0]
            if target in sources and target != module:
                yield module, target


def users(sources, pattern):
    return {
        name for name, x in sources.items() if any(map(re.compile(pattern).search, paths_used(x)))
    }


def entry(module):
    """The folder or the loose module that a module is in."""
    return module.split(".")[1] if "." in module else "mcjax"


def not_in_the_table(sources):
    return set(map(entry, sources)) ^ {"mcjax", *DEPTH}


def upward_imports(sources):
    return [
        (module, target)
        for module, target in imports(sources)
        if DEPTH.get(entry(target), -1) < DEPTH.get(entry(module), -1)
    ]


def cycles(sources):
    for group in (str, entry):
        sorter = graphlib.TopologicalSorter()
        for module, target in imports(sources):
            if group(module) != group(target):
                sorter.add(group(module), group(target))
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            return error.args[1]
    return []


def relative_or_private_imports(sources):
    return users(sources, r"^\.|^jax(lib)?\.(\w+\.)*_[a-z]")


def others_that_start_threads(sources):
    starters = r"ThreadPoolExecutor|ProcessPoolExecutor|threading\.(Thread|Timer)$|multiprocessing"
    return users(sources, starters) - {"mcjax._util.threads"}


def others_that_know_of_hosts(sources):
    telling = (
        r"multihost_utils|jax\.distributed|process_(index|count)|shard_map|(Named)?Sharding$|Mesh$"
        r"|\.mesh$|jax\.(local_)?devices|[cC]oordinator\.(index|count|divide)$"
    )
    return {name for name in users(sources, telling) if not name.startswith(EXECUTION)}


def others_that_use_the_coordinator(sources):
    found = users(sources, r"[cC]oordinator\b")
    return {name for name in found if entry(name) not in ("engine", "api")}


def unlisted_gatherers(sources):
    """A value from each host would tell a file which host it is on."""
    sentence = PAGE.split("gather a value from each host:")[1].split("\n\n")[0]
    listed = {"mcjax." + x.replace("/", ".") for x in re.findall(r"`([\w/]+)\.py`", sentence)}
    found = users(sources, r"coordinator\.collect$")
    return {name for name in found if not name.startswith(EXECUTION)} ^ listed


def classes_that_share_a_name(sources):
    names = collections.Counter(
        node.name.lstrip("_")
        for source in sources.values()
        for node in nodes(source)
        if isinstance(node, ast.ClassDef)
    )
    return {name for name, count in names.items() if count > 1} - {"Ordered"}


def others_that_name_a_kernel(sources):
    def concrete(cls):
        for subclass in cls.__subclasses__():
            yield from [subclass.__module__] * (not subclass.__abstractmethods__)
            yield from concrete(subclass)

    kernels = set(concrete(mcjax.kernels.Kernel))
    found = {
        pair for pair in imports(sources) if pair[1] in kernels and entry(pair[0]) != "kernels"
    }
    return found - {("mcjax.independent.smc", "mcjax.kernels.hmc")}


def branches_on_a_metrics_class(sources):
    classes = {name for name, x in vars(metric).items() if hasattr(x, "push")}

    def is_test(node):
        is_call = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "isinstance"
        return is_call or isinstance(node, ast.Compare | ast.MatchClass)

    return [
        name
        for name, source in sources.items()
        for node in filter(is_test, nodes(source))
        if classes & set(re.findall(r"\w+", ast.unparse(node)))
    ]


# For each rule, a module and a line that would break the rule there.
BREACHES = {
    not_in_the_table: ("mcjax.helpers", ""),
    upward_imports: ("mcjax.state", "def f():\n    from mcjax.engine import run"),
    cycles: ("mcjax.engine.call", "import_module('mcjax.engine.run')"),
    relative_or_private_imports: ("mcjax.state", "from jax._src import core"),
    others_that_start_threads: ("mcjax.engine.many.queue", "threading.Thread(target=print)"),
    others_that_know_of_hosts: ("mcjax.engine.many.driver", "own = coordinator.index"),
    others_that_use_the_coordinator: ("mcjax.checks.judge", "observed.coordinator.agree(1)"),
    unlisted_gatherers: ("mcjax.engine.many.queue", "coordinator.collect(token).index(token)"),
    classes_that_share_a_name: ("mcjax.markov", "class _Plan: ..."),
    others_that_name_a_kernel: ("mcjax.engine.call", "from mcjax.kernels.nuts import NUTS"),
    branches_on_a_metrics_class: ("mcjax.kernels.hmc", "isinstance(metric, Dense)"),
}
each_rule = pytest.mark.parametrize("rule", BREACHES, ids=lambda rule: rule.__name__)


@each_rule
def test_there_are_no(rule):
    assert not rule(SOURCES)


@each_rule
def test_a_breach_would_be_seen(rule):
    module, line = BREACHES[rule]
    assert rule(SOURCES | {module: f"{SOURCES.get(module, '')}\n{line}\n"})


def folders(root):
    return {path.parent.relative_to(root).as_posix() for path in root.glob("*/**/*.py")}


def test_the_page_names_every_folder_and_only_paths_that_exist():
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", PAGE))
    places = ROOT, ROOT / "mcjax", ROOT / "mcjax/jaxpr/rewrites"
    assert not {path for path in named if not any((x / path).exists() for x in places)}
    assert {f"{name}/" for name in folders(ROOT / "mcjax")} <= named


def test_the_tests_have_the_same_folders():
    source, tests = (
        {name for name in folders(ROOT / x) if "/" not in name} for x in ("mcjax", "tests")
    )
    assert tests == source | {"bench", "calibration", "examples"}


def test_each_loose_module_defines_public_names():
    public = [getattr(mcjax, name) for name in mcjax.__all__] + [mcjax.kernels.State]
    homes = {getattr(x, "__module__", x.__name__) for x in public} | {"mcjax.version"}
    assert {f"mcjax.{path.stem}" for path in ROOT.glob("mcjax/[a-z]*.py")} <= homes
