# A case that an interior-point solver finishes in minutes: a target against the brainstem.
# Every voxel of each structure is used, so that both solvers get exactly the same problem.
patient: {phantom: skull-base}
prescription: {target: CTV, dose_gy: 59.4}
beams:
  - {gantry: 70}
  - {gantry: 120}
grid: {spacing_mm: 2.5}
spots: {spacing_mm: 5, layer_spacing_mm: 4}
sampling: {max_voxels: 1000000}

structures:
  Ring near: {ring: CTV, from_mm: 2, to_mm: 6}
  Ring far: {ring: CTV, from_mm: 6, to_mm: 14}
  Near: {ring: CTV, from_mm: 0, to_mm: 14}
  Brainstem near: {intersect: [Brainstem, Near]}

objectives:
  - {structure: CTV, type: underdose, dose: 99%, at: P10, weight: 1}
  - {structure: Ring near, type: overdose, dose: 90%, weight: 0.02}
  - {structure: Ring far, type: overdose, dose: 50%, weight: 0.02}
  - {structure: Brainstem near, type: overdose, dose: 0, weight: 0.0005}

constraints:
  - {structure: CTV, type: max, dose: 107%, at: P90}
  - {structure: Brainstem near, type: max, dose: 54, at: P95}
  - {structure: Chiasm, type: max, dose: 55, at: P95}
