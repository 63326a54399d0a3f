import re
import shlex


def test_every_command_is_listed_by_task_and_its_example_works(cli):
    overview = cli("--help")[1]
    names = re.findall(r"^  ([a-z]+) +[A-Z]", overview, re.MULTILINE)
    assert ("Fit it to data:" in overview, len(names) > 25, "..." in overview.partition("\n")[2]) == (
        True,
        True,
        False,
    )
    for name in names:
        command = shlex.split(cli(name, "--help")[1].partition("Example:")[2])
        assert command[:2] == ["compartc", name]
        code, _, err = (0, "", "") if name == "lsp" else cli(*command[1:])
        assert code == 0, err
