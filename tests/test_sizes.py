"""The quick part of `make sizes`."""

import pytest

from benchmarks.sizes import bands, findings, tests


def test_counts_of_rejections_are_rarely_beyond_chance():
    shares = tests.of_stocks(100, 22, 60, tests=())
    assert 0.02 < shares["varies"] < 0.08 and shares["change"] < 0.08
    assert max(shares["count of varies"], shares["count of change"]) <= 0.08


@pytest.mark.long
def test_so_are_those_of_the_assumptions():
    shares = tests.of_stocks(150, 22, 60)
    # On so few days linearity rejects too often; docs/evidence.md says by how much.
    assert 0.02 < shares["linearity"] < 0.12
    assert max(shares["count of linearity"], shares["count of stationarity"]) <= 0.08


def test_a_placebo_fools_the_papers_decile_test_and_not_the_one_within_sectors():
    shares = tests.of_deciles(30, 495)
    assert shares["all stocks"] > 0.12 and 0.02 < shares["within sectors"] < 0.08


def test_models_and_sectors_that_are_alike_are_rarely_told_apart():
    assert all(0.02 < share < 0.08 for share in tests.of_models(150, 60).values())
    assert 0.01 < tests.of_sectors(40, 60) < 0.08


def test_intervals_and_bands_hold():
    assert all(0.92 < share < 0.97 for share in bands.of_betas(40, 100).values())
    assert 0.88 < bands.of_predictions(20, 60) < 0.92


def test_the_bands_hold_a_smooth_surface():
    assert all(share > 0.85 for share in bands.of_surfaces(4, 100, smooth=True).values())


def test_the_responses_bands_hold_the_step_of_one_plain_beta():
    shares = bands.of_surfaces(6, 250, smooth=False)
    assert shares["response"] > 0.92 and shares["response_simultaneous"] > 0.8


def test_the_findings_claim_nothing_of_constant_betas_and_placebos():
    said = findings.found_in(0, 66, 110, False, models="fpcr,realized,lagged", train_days=45)
    assert len(said) > 8 and all(
        findings.TRULY_CALMER.search(c) for own in said for c in own.claims
    )


def test_the_findings_find_planted_effects():
    said = findings.found_in(0, 110, 240, True, models="fpcr,realized,lagged", train_days=120)
    assert {claim for finding in said for claim in finding.claims} >= set(findings.PLANTED)
    text = " ".join(finding.text for finding in said)
    assert "ILLIQ bears that out" in text and "beta is higher with high lnMC" in text
