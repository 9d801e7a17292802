# Case 5: a right temporal target that abuts the chiasm and overlaps the brainstem's surface.
# The robust wish-list is that of patient 5 in de Jong et al., "Direct probabilistic IMPT treatment
# planning with setup and range errors for neuro-oncological patients". The phantom, the beams and
# the widths of the helper structures that the paper leaves open are ours.
patient: {phantom: skull-base-5}
prescription: {target: CTV, dose_gy: 59.4, fractions: 33}
beams:
  - {gantry: 255}
  - {gantry: 295, couch: 45}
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
  CTV in Surface: {intersect: [CTV, Brainstem Surface]}
  Skin: {inner_ring: External, from_mm: 0, to_mm: 3}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: worst-case}
  - {structure: Chiasm, type: max, dose: 55, at: worst-case}
  - {structure: Optic Nerve R, type: max, dose: 55, at: worst-case}
  - {structure: Brainstem Core, type: max, dose: 53.8, at: worst-case}
  - {structure: Brainstem Surface, type: max, dose: 60, at: worst-case}
  - {structure: CTV in Surface, type: max, dose: 60, at: worst-case}
  - {structure: External, type: max, dose: 62}

objectives:
  - {priority: 1, structure: CTV, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV in Surface, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV edge, type: underdose, dose: 99%, at: worst-case}
  - {priority: 1, structure: CTV, type: min, dose: 54, at: worst-case}
  - {priority: 2, structure: Ring 2-5, type: max, dose: 90%}
  - {priority: 2, structure: Ring 5-7, type: max, dose: 60%}
  - {priority: 2, structure: Ring 7-10, type: max, dose: 30%}
  - {priority: 3, structure: Brainstem Surface, type: dvh, metric: D1cc, at_most: 43}
  - {priority: 3, structure: Brainstem Core, type: dvh, metric: D0.7cc, at_most: 40}
  - {priority: 4, structure: Skin, type: max, dose: 50}
  - {priority: 5, structure: Hippocampus R, type: mean, dose: 21.5}
  - {priority: 6, structure: Pituitary, type: mean, dose: 7.2}
  - {priority: 6, structure: Eye R, type: mean, dose: 5}
  - {priority: 7, structure: Lacrimal Gland R, type: mean, dose: 24}
  - {priority: 8, structure: Brain-CTV, type: mean, dose: 13}
  - {priority: 9, type: mu}
