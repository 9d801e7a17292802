# Case 2: a left petroclival target that reaches into the core of the brainstem.
# The robust wish-list is that of patient 2 in de Jong et al., "Direct probabilistic IMPT treatment
# planning with setup and range errors for neuro-oncological patients". The phantom, the beams and
# the widths of the helper structures that the paper leaves open are ours.
patient: {phantom: skull-base-2}
prescription: {target: CTV, dose_gy: 59.4, fractions: 33}
beams:
  - {gantry: 80, couch: 335}
  - {gantry: 150}
uncertainty: {setup_sd_mm: 1.2, range_mean_percent: 1.2, range_sd_percent: 1.0}
robust: {setup_mm: 3, range_percent: 3}
spots: {margin_mm: 4}
protocol: {name: neuro}

structures:
  CTV edge: {inner_ring: CTV, from_mm: 0, to_mm: 2}
  Ring 2-5: {ring: CTV, from_mm: 2, to_mm: 5}
  Ring 5-7: {ring: CTV, from_mm: 5, to_mm: 7}
  Ring 7-10: {ring: CTV, from_mm: 7, to_mm: 10}
  Brain-CTV: {subtract: [Brain, CTV]}
  CTV in Core: {intersect: [CTV, Brainstem Core]}
  CTV in Surface: {intersect: [CTV, Brainstem Surface]}
  CTV+5: {margin: CTV, mm: 5}
  Core near CTV: {intersect: [Brainstem Core, CTV+5]}
  Round Brainstem: {ring: Brainstem, from_mm: 0, to_mm: 5}
  CTV near Surface: {intersect: [CTV, Round Brainstem]}
  Skin: {inner_ring: External, from_mm: 0, to_mm: 3}
  CTV+50: {margin: CTV, mm: 50}
  Skin near CTV: {intersect: [Skin, CTV+50]}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: worst-case}
  - {structure: External, type: max, dose: 63.26}
  - {structure: Brainstem Surface, type: max, dose: 60, at: worst-case}
  - {structure: Brainstem Core, type: max, dose: 53.7, at: worst-case}
  - {structure: CTV in Core, type: max, dose: 53.7, at: worst-case}
  - {structure: CTV in Surface, type: max, dose: 60, at: worst-case}
  - {structure: Core near CTV, type: max, dose: 53.7, at: worst-case}

objectives:
  - {priority: 1, structure: CTV, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV in Core, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV in Surface, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV near Surface, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV edge, type: underdose, dose: 99%, at: worst-case}
  - {priority: 2, structure: Ring 2-5, type: max, dose: 80%}
  - {priority: 2, structure: Ring 5-7, type: max, dose: 65%}
  - {priority: 2, structure: Ring 7-10, type: max, dose: 50%}
  - {priority: 3, structure: Chiasm, type: max, dose: 42}
  - {priority: 4, structure: Optic Nerve L, type: max, dose: 39}
  - {priority: 5, structure: Skin near CTV, type: max, dose: 50}
  - {priority: 6, structure: Hippocampus R, type: mean, dose: 5}
  - {priority: 7, structure: Pituitary, type: mean, dose: 10}
  - {priority: 8, structure: Cochlea L, type: mean, dose: 39}
  - {priority: 9, structure: Lacrimal Gland L, type: mean, dose: 7}
  - {priority: 10, structure: Brain-CTV, type: mean, dose: 10}
  - {priority: 11, structure: External, type: max, dose: 0}
  - {priority: 12, type: mu}
