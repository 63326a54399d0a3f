"""Claims and errata on a terminal."""

from rich.text import Text

from compartc.analysis.claims.verifier import Verdict
from compartc.diagnostics import printable
from compartc.report.terminal.tables import HangingIndent, new_console


def show_verdicts(spec: str, verdicts: list[Verdict]) -> None:
    """Print whether each claim and erratum of a spec passed, and the counts."""
    console = new_console()
    console.print(printable(spec), style="bold")
    for verdict in verdicts:
        mark = Text("  ok    ", style="green") if verdict.passed else Text("  FAIL  ", style="bold red")
        console.print(HangingIndent(mark, Text(printable(f"{verdict.kind} {verdict.statement}"))))
        numbers = {"stated": verdict.stated, "computed": verdict.computed}
        details = ", ".join(
            f"{word} {value + 0.0:.7g}" for word, value in numbers.items() if value is not None
        )
        outcome = verdict.outcome + (f" ({verdict.reason})" if verdict.reason else "")
        codes = ", ".join(dict.fromkeys(x.code for x in verdict.warnings))
        if codes:
            outcome += f", with warning {codes}"
        line = (f"{details}: " if details else "") + outcome + (f". {verdict.note}" if verdict.note else "")
        console.print(
            HangingIndent(Text(" " * 8), Text(printable(line), style="dim" if verdict.passed else ""))
        )
    failed = sum(not verdict.passed for verdict in verdicts)
    console.print(
        f"  {len(verdicts) - failed} passed, {failed} failed\n" if verdicts else "  It has no claims.\n"
    )
