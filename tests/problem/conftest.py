import pytest

from drkrnet_tf.problem.reading import read_problem

PARTS = {
    "grid": "nx = 4\nny = 3\nx = [0, 40]\ny = [100, 130]",
    "flow": "",
    "flow.boundary": "left = { head = 1 }",
    "observations": 'file = "obs.csv"',
}
TABLE = "name,x,y,value,sigma\nA,5,105,1.5,0.1\nB,25,115,2.5,0.2\n"


@pytest.fixture
def read(tmp_path):
    """Read a small problem, with some of its sections replaced. `files` are written beside it."""

    def read(top="", *, table=TABLE, files=None, boundary=None, options="", need_values=True, **sections):
        parts = PARTS | sections | ({} if boundary is None else {"flow.boundary": boundary})
        text = "".join(f"[{name}]\n{body}\n" for name, body in parts.items() if body is not None)
        text = text.replace("[observations]\n", f"[observations]\n{options}\n")
        for name, content in {"problem.toml": f"{top}\n{text}", "obs.csv": table, **(files or {})}.items():
            (tmp_path / name).write_text(content, encoding="utf-8")
        return read_problem(tmp_path / "problem.toml", need_values=need_values)

    return read
