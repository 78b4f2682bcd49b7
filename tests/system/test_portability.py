"""No module of the package or the tests needs, merely to be imported, what Windows lacks."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
POSIX_ONLY = re.compile(
    r"signal\.(SIG(HUP|KILL|QUIT|STOP|CONT|ALRM|PIPE|USR\d|XFSZ)|alarm|pthread_sigmask)"
    r"|os\.(fork|killpg|mkfifo|gete?uid|setsid|pread|sysconf|register_at_fork)"
    r"|import (fcntl|grp|pty|pwd|resource|termios)\b|from (fcntl|grp|pty|pwd|resource|termios) "
)


def needed_at_import(node):
    """The POSIX names under `node`, but for those in the bodies of functions, `if`s and `try`s."""
    if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom):
        return [found[0] for found in POSIX_ONLY.finditer(ast.unparse(node))]
    if isinstance(node, ast.If | ast.IfExp | ast.BoolOp | ast.Try):
        return []
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
        children = [node.args, *getattr(node, "decorator_list", [])]
    return [name for child in children for name in needed_at_import(child)]


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("@mark([signal.SIGHUP])\ndef f(n=signal.SIGKILL): os.fork()", ["SIGKILL", "SIGHUP"]),
        ("import resource\nif posix: import fcntl", ["resource"]),
    ],
)
def test_the_search_finds_what_runs_at_import(source, names):
    assert [re.split(r"\W", name)[-1] for name in needed_at_import(ast.parse(source))] == names


def test_every_module_can_be_imported_on_windows():
    needs = {}
    for path in [*ROOT.glob("dcoreset/**/*.py"), *ROOT.glob("tests/**/*.py")]:
        source = path.read_text(encoding="utf-8")
        if POSIX_ONLY.search(source) and (names := needed_at_import(ast.parse(source))):
            needs[str(path.relative_to(ROOT))] = names
    assert needs == {}
