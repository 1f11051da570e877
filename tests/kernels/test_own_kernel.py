from tests.examples.chains import assert_moments
from tests.pages import ROOT, run_page


def test_the_kernel_in_the_manual_samples_its_target():
    namespace, _ = run_page(ROOT / "docs" / "own-kernel.md")
    result = namespace["result"]
    assert result.diagnosis.ok
    assert_moments(result.draws["rate"], 3, 3)
    assert_moments(result.draws["shift"], 5, 100**2)
