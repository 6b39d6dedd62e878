"""The paper's Tables I and II, computed afresh."""

from typing import Any

from common.coding import block_bch
from common.schemes.paper.rows import DISCLOSED_LEVELS
from cvrecon.lab.information import analyse
from cvrecon.lab.published import EXAMPLE, ROWS, SEC_INTERVALS, PublishedRow
from cvrecon.lab.quantizers import best_quantizer, best_sec_quantizer


def quantizer_row(intervals: int, snr: float, labelling: str = "binary", for_sec: bool = False) -> dict[str, Any]:
    quantizer = (best_sec_quantizer if for_sec else best_quantizer)(intervals, snr)
    analysis = analyse(quantizer, snr, labelling)
    return {
        "snr": snr,
        "intervals": intervals,
        "entropy": analysis.entropy,
        "mutual_information": analysis.mutual_information,
        "optimal_rates": [level.optimal_rate for level in analysis.levels],
        "level_information": [level.mutual_information for level in analysis.levels],
        "error_rates": [level.error_rate for level in analysis.levels],
        "bounds": list(quantizer.positive_bounds),
        "mlc_ideal": analysis.mlc_efficiency,
        "sec_ideal": analysis.sec_efficiency,
        "bicm_rates": [analysis.bicm_rate_low, analysis.bicm_rate_high],
    }


def efficiency_row(row: PublishedRow) -> dict[str, Any]:
    """Efficiencies as fractions. `mlc_design` is what the practical rates give if every block decodes at them.

    Its leak is sum_m (1 - rate_m) bits a sample, plus 12 / 4095 for each level with the BCH code.
    """
    analysis = analyse(best_quantizer(row.intervals, row.snr), row.snr)
    bch_levels = len(row.practical_rates) - DISCLOSED_LEVELS - 1
    leak = sum(1 - rate for rate in row.practical_rates) + bch_levels * block_bch.CHECKS / block_bch.BLOCK
    return {
        "snr": row.snr,
        "sec_ideal": analyse(best_sec_quantizer(SEC_INTERVALS, row.snr), row.snr).sec_efficiency,
        "sec_ideal_mlc_quantizer": analyse(best_quantizer(SEC_INTERVALS, row.snr), row.snr).sec_efficiency,
        "mlc_ideal": analysis.mlc_efficiency,
        "mlc_design": analysis.efficiency(leak),
    }


def computed_tables() -> dict[str, Any]:
    """All that needs no simulation."""
    gray = analyse(best_quantizer(EXAMPLE.intervals, EXAMPLE.snr), EXAMPLE.snr, "gray")
    return {
        "table1": [quantizer_row(row.intervals, row.snr) | {"practical_rates": row.practical_rates} for row in ROWS],
        "table2": [efficiency_row(row) for row in ROWS],
        "bicm": {
            "snr": EXAMPLE.snr,
            "intervals": EXAMPLE.intervals,
            "labelling": "gray",
            "rate_low": gray.bicm_rate_low,
            "rate_high": gray.bicm_rate_high,
            "efficiency_high": gray.bicm_efficiency(gray.bicm_rate_high),
        },
    }
