from importlib.util import find_spec

collect_ignore_glob = [] if find_spec("pymc") else ["test_*.py"]
