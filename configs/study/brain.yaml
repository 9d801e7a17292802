# Real contours, filled with water, whose target is grown until it meets the brainstem. The folder
# comes from `python experiments/brain_case.py FOLDER`; give it as `patient.nifti=FOLDER`.
patient: {nifti: brain-patient}
prescription: {target: CTV, dose_gy: 59.4, fractions: 33}
beams:
  - {gantry: 100}
  - {gantry: 160}
uncertainty: {setup_sd_mm: 1.2, range_mean_percent: 1.2, range_sd_percent: 1.0}
robust: {setup_mm: 3, range_percent: 3}
spots: {margin_mm: 4, spacing_mm: 7, layer_spacing_mm: 5}

structures:
  Ring 2-5: {ring: CTV, from_mm: 2, to_mm: 5}
  Ring 5-7: {ring: CTV, from_mm: 5, to_mm: 7}
  Ring 7-10: {ring: CTV, from_mm: 7, to_mm: 10}
  Brain-CTV: {subtract: [Brain, CTV]}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: worst-case}
  - {structure: Brainstem, type: max, dose: 54, at: worst-case}
  - {structure: Chiasm, type: max, dose: 55, at: worst-case}
  - {structure: External, type: max, dose: 105%}

objectives:
  - {priority: 1, structure: CTV, type: underdose, dose: 97%, at: worst-case}
  - {priority: 2, structure: Ring 2-5, type: max, dose: 80%}
  - {priority: 2, structure: Ring 5-7, type: max, dose: 65%}
  - {priority: 2, structure: Ring 7-10, type: max, dose: 50%}
  - {priority: 3, structure: Brain-CTV, type: mean, dose: 10}
  - {priority: 4, type: mu}

goals:
  - {structure: CTV, metric: D99.8%, at_least: 95%, at: P10}
  - {structure: Brainstem, metric: D0.03cc, at_most: 54, at: P95}
  - {structure: Chiasm, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: OpticNerve_L, metric: D0.03cc, at_most: 55, at: P95}
  - {structure: OpticNerve_R, metric: D0.03cc, at_most: 55, at: P95}
