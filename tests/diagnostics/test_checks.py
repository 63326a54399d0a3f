from compartc.diagnostics.checks import Checks


def test_a_failed_check_names_the_result_and_both_sides_once():
    checks = Checks()
    assert checks.confirm(True, "the area", "its formula gives 2", "the integral is 2")
    assert checks.warnings == []
    assert not checks.confirm(False, "the area", "its formula gives 2", "the integral is 3")
    assert not checks.confirm(False, "the area", "its formula gives 2", "the integral is 4")
    (warning,) = checks.warnings
    assert warning.code == "W315"
    assert warning.message == "the area is withheld: its formula gives 2, but the integral is 3"
    (refusal,) = checks.refusal("the area").diagnostics
    assert (refusal.code, refusal.message) == ("E309", warning.message)
