"""What a long step shows in a log."""

from processes import eventually

from blipflow.cli import terminal as display
from blipflow.estimators.core.cores import granted, in_parts, progress


def test_a_long_step_says_how_far_it_has_got(capsys, monkeypatch):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0)
    with display.progress_display(), granted(1):
        progress.info("learners", extra={"status": "running"})

        def waits_to_be_shown(part):
            return part == 0 or eventually(lambda: "learners (1 of 2 fits), " in capsys.readouterr().err, seconds=30)

        assert in_parts(waits_to_be_shown, [0, 1], "fits") == [True, True]
