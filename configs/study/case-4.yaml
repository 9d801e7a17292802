# Case 4: a frontal target that lies on the chiasm and both optic nerves.
# The robust wish-list is that of patient 4 in de Jong et al., "Direct probabilistic IMPT treatment
# planning with setup and range errors for neuro-oncological patients". The phantom, the beams and
# the widths of the helper structures that the paper leaves open are ours.
patient: {phantom: skull-base-4}
prescription: {target: CTV, dose_gy: 59.4, fractions: 33}
beams:
  - {gantry: 270, couch: 15}
  - {gantry: 70, couch: 330}
uncertainty: {setup_sd_mm: 1.2, range_mean_percent: 1.2, range_sd_percent: 1.0}
robust: {setup_mm: 3, range_percent: 3}
spots: {margin_mm: 4}
protocol: {name: neuro}

structures:
  Ring 2-5: {ring: CTV, from_mm: 2, to_mm: 5}
  Ring 5-7: {ring: CTV, from_mm: 5, to_mm: 7}
  Ring 7-10: {ring: CTV, from_mm: 7, to_mm: 10}
  Brain-CTV: {subtract: [Brain, CTV]}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: worst-case}
  - {structure: Chiasm, type: max, dose: 55.5, at: worst-case}
  - {structure: Optic Nerve R, type: max, dose: 55, at: worst-case}
  - {structure: Optic Nerve L, type: max, dose: 55, at: worst-case}
  - {structure: External, type: max, dose: 105%}

objectives:
  - {priority: 1, structure: CTV, type: underdose, dose: 97%, at: worst-case}
  - {priority: 2, structure: Ring 2-5, type: max, dose: 80%}
  - {priority: 2, structure: Ring 5-7, type: max, dose: 65%}
  - {priority: 2, structure: Ring 7-10, type: max, dose: 50%}
  - {priority: 3, structure: Lacrimal Gland R, type: mean, dose: 8}
  - {priority: 4, structure: Brain-CTV, type: mean, dose: 11}
  - {priority: 5, structure: External, type: max, dose: 0}
  - {priority: 6, type: mu}
