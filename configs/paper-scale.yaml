# A phantom of the size of the published patients, with a wish-list of their length written as a
# weighted sum. docs/speed.md has its time and memory.
patient: {phantom: skull-base-large}
prescription: {target: CTV, dose_gy: 59.4, fractions: 33}
beams:
  - {gantry: 70}
  - {gantry: 120}
  - {gantry: 70, couch: 310}
uncertainty: {setup_sd_mm: 1.2, range_mean_percent: 1.2, range_sd_percent: 1.0}
spots: {spacing_mm: 4.45}
grid: {spacing_mm: 1.7}
sampling: {max_voxels: 30000}
protocol: neuro

structures:
  CTV edge: {inner_ring: CTV, from_mm: 0, to_mm: 2}
  Ring 2-5: {ring: CTV, from_mm: 2, to_mm: 5}
  Ring 5-7: {ring: CTV, from_mm: 5, to_mm: 7}
  Ring 7-10: {ring: CTV, from_mm: 7, to_mm: 10}
  Brain-CTV: {subtract: [Brain, CTV]}
  Round Brainstem: {ring: Brainstem, from_mm: 0, to_mm: 5}
  CTV near Brainstem: {intersect: [CTV, Round Brainstem]}
  Skin: {inner_ring: External, from_mm: 0, to_mm: 3}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: P90}
  - {structure: Brainstem Core, type: max, dose: 53, at: P95}
  - {structure: Brainstem Surface, type: max, dose: 59, at: P95}
  - {structure: Chiasm, type: max, dose: 54, at: P95}
  - {structure: Optic Nerve L, type: max, dose: 54, at: P95}
  - {structure: Optic Nerve R, type: max, dose: 54, at: P95}
  - {structure: External, type: max, dose: 107%}

objectives:
  - {structure: CTV, type: underdose, dose: 99%, at: P10, weight: 1}
  - {structure: CTV edge, type: underdose, dose: 99%, at: P10, weight: 0.2}
  - {structure: CTV near Brainstem, type: underdose, dose: 99%, at: P10, weight: 0.05}
  - {structure: Ring 2-5, type: max, dose: 90%, weight: 0.01}
  - {structure: Ring 5-7, type: max, dose: 75%, weight: 0.01}
  - {structure: Ring 7-10, type: max, dose: 60%, weight: 0.01}
  - {structure: Chiasm, type: max, dose: 42, weight: 0.002}
  - {structure: Optic Nerve L, type: max, dose: 39, weight: 0.002}
  - {structure: Skin, type: max, dose: 50, weight: 0.002}
  - {structure: Hippocampus R, type: mean, dose: 5, weight: 0.005}
  - {structure: Pituitary, type: mean, dose: 10, weight: 0.002}
  - {structure: Cochlea L, type: mean, dose: 39, weight: 0.002}
  - {structure: Lacrimal Gland L, type: mean, dose: 7, weight: 0.002}
  - {structure: Brainstem, type: mean, dose: 10, weight: 0.005}
  - {structure: Brain-CTV, type: mean, dose: 5, weight: 0.02}
  - {structure: External, type: mean, dose: 0, weight: 0.02}
  - {type: mu, weight: 1e-8}
