"""DG-ETC, its variants and baselines, and the interfaces for other algorithms."""

from jaxdg._src.policies import exercise as exercise  # Teaches `base.code` about policies.
