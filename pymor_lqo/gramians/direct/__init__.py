"""The strategy `direct`: the equations of Zulfiqar et al. at full order. The main path does not need this folder."""
