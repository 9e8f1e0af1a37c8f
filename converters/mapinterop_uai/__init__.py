"""The UAI text formats: models, evidence and results. Use them through `mapinterop.read` and its siblings."""

from mapinterop_uai._format import UAIFormat

__all__ = ["UAIFormat"]
