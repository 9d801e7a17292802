# Probabilistic goals for neuro-oncological patients, as tabulated by de Jong et al., "Direct
# probabilistic IMPT treatment planning with setup and range errors for neuro-oncological patients".
version: 1
target: CTV
goals:
  - {structure: CTV, metric: D99.8%, at_least: 95%, at: P10}
  - {structure: Brainstem Core, metric: D0.03cc, at_most: 54, at: P95}
  - {structure: Brainstem Surface, metric: D0.03cc, at_most: 60, at: P95}
  - {structure: Optic Nerve L, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: Optic Nerve R, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: Chiasm, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: Retina L, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: Retina R, metric: D0.03cc, at_most: 55, at: P95}
