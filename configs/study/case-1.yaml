# Case 1: a left temporal target, clear of the organs, whose coverage can be reached.
# The robust wish-list is that of patient 1 in de Jong et al., "Direct probabilistic IMPT treatment
# planning with setup and range errors for neuro-oncological patients". The phantom, the beams and
# the widths of the helper structures that the paper leaves open are ours.
patient: {phantom: skull-base-1}
prescription: {target: CTV, dose_gy: 50.4, fractions: 28}
beams:
  - {gantry: 95}
  - {gantry: 65, couch: 315}
uncertainty: {setup_sd_mm: 1.2, range_mean_percent: 1.2, range_sd_percent: 1.0}
robust: {setup_mm: 3, range_percent: 3}
spots: {margin_mm: 4}  # with 2 mm, too few spots lie outside the CTV to cover its worst case
protocol: {name: neuro}

structures:
  CTV edge: {inner_ring: CTV, from_mm: 0, to_mm: 2}
  Ring 2-5: {ring: CTV, from_mm: 2, to_mm: 5}
  Ring 5-7: {ring: CTV, from_mm: 5, to_mm: 7}
  Ring 7-10: {ring: CTV, from_mm: 7, to_mm: 10}
  Brain-CTV: {subtract: [Brain, CTV]}

constraints:
  - {structure: CTV, type: min, dose: 97%, at: worst-case}
  - {structure: CTV, type: max, dose: 53.93, at: worst-case}
  - {structure: CTV edge, type: min, dose: 97%, at: worst-case}
  - {structure: CTV edge, type: max, dose: 53.93, at: worst-case}
  - {structure: External, type: max, dose: 52.8}

objectives:
  - {priority: 1, structure: Ring 2-5, type: max, dose: 90%}
  - {priority: 1, structure: Ring 5-7, type: max, dose: 60%}
  - {priority: 1, structure: Ring 7-10, type: max, dose: 30%}
  - {priority: 2, structure: Brainstem Surface, type: max, dose: 32}
  - {priority: 3, structure: Chiasm, type: max, dose: 45}
  - {priority: 3, structure: Optic Nerve L, type: max, dose: 47}
  - {priority: 3, structure: Optic Nerve R, type: max, dose: 11}
  - {priority: 4, structure: Retina L, type: max, dose: 11}
  - {priority: 5, structure: Pituitary, type: mean, dose: 17}
  - {priority: 6, structure: Hippocampus L, type: mean, dose: 14.5}
  - {priority: 7, structure: Brain-CTV, type: mean, dose: 4.5}
  - {priority: 8, structure: Cochlea L, type: mean, dose: 0.5}
  - {priority: 9, structure: External, type: max, dose: 0}
  - {priority: 10, type: mu}
