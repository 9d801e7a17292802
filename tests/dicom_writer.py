"""DICOM files as other programs write them. Shares no code with the package's own writers."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

X_MM = -20 + 2.0 * np.arange(24)
Y_MM = -31 + 2.5 * np.arange(20)
Z_MM = 10 + 3.0 * np.arange(10)
FRAME = "1.2.3.4"
ORIENTATIONS = {
    "HFS": [1, 0, 0, 0, 1, 0],
    "HFP": [-1, 0, 0, 0, -1, 0],
    "FFS": [-1, 0, 0, 0, 1, 0],
    "FFP": [1, 0, 0, 0, -1, 0],
}


def ramp_hu(x, y, z):
    """Whole numbers on the default grid, and different along each axis."""
    return x + 4 * y + 10 * z


def item(**values):
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def instance(kind, modality, **values):
    dataset = item(
        SpecificCharacterSet="ISO_IR 192",
        SOPClassUID=kind,
        SOPInstanceUID=uid.generate_uid(),
        Modality=modality,
        PatientName="Secret^Name",
        PatientID="SECRET-ID",
        StudyInstanceUID="1.2.3",
        **values,
    )
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def ct_series(
    hu=ramp_hu,
    z_mm=Z_MM,
    position="HFS",
    orientation=None,
    slope=1,
    intercept=-1024,
    dtype="<u2",
    frame=FRAME,
    number=1,
):
    """Slices whose pixels are `hu(x, y, z)` at the places that their headers state."""
    orientation = orientation or ORIENTATIONS[position]
    along_row, along_column = np.reshape(orientation, (2, 3))
    axes = [(X_MM, Y_MM)[int(abs(d[1]))] for d in (along_column, along_row)]
    steps = [axis[1] - axis[0] for axis in axes]
    diagonal = along_row + along_column
    series, slices = uid.generate_uid(), []
    for z in z_mm:
        corner = np.array([X_MM[-int(diagonal[0] < 0)], Y_MM[-int(diagonal[1] < 0)], z])
        rows, columns = np.indices([len(axis) for axis in axes])[..., None]
        points = corner + rows * steps[0] * along_column + columns * steps[1] * along_row
        stored = np.rint((hu(*np.moveaxis(points, -1, 0)) - intercept) / slope).astype(dtype)
        slices.append(
            instance(
                uid.CTImageStorage,
                "CT",
                ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
                SeriesInstanceUID=series,
                SeriesNumber=number,
                SeriesDescription=f"Scan {number}",
                FrameOfReferenceUID=frame,
                PatientPosition=position,
                InstanceNumber=len(slices) + 1,
                SliceThickness=7,  # unrelated to the spacing, as in overlapping reconstructions
                ImagePositionPatient=corner.round(6).tolist(),
                ImageOrientationPatient=list(orientation),
                PixelSpacing=steps,
                Rows=stored.shape[0],
                Columns=stored.shape[1],
                SamplesPerPixel=1,
                PhotometricInterpretation="MONOCHROME2",
                BitsAllocated=16,
                BitsStored=16,
                HighBit=15,
                PixelRepresentation=int(stored.dtype.kind == "i"),
                RescaleSlope=slope,
                RescaleIntercept=intercept,
                PixelData=stored.tobytes(),
            )
        )
    return slices


def rectangles(x, y, z_mm):
    """One rectangle from x[0] to x[1] and y[0] to y[1] on each plane."""
    corners = [(x[0], y[0]), (x[1], y[0]), (x[1], y[1]), (x[0], y[1])]
    return [[(*corner, z) for corner in corners] for z in z_mm]


def box_mask(x, y, z, axes=(X_MM, Y_MM, Z_MM)):
    inside = [
        (axis > low) & (axis < high) for axis, (low, high) in zip(axes, (x, y, z), strict=True)
    ]
    return inside[0][:, None, None] & inside[1][:, None] & inside[2]


def structure_set(slices, rois, label="Contours", kind="CLOSED_PLANAR"):
    """`rois` is a list of (name, polygons). The two ROI sequences differ in order."""
    frame = slices[0].FrameOfReferenceUID
    images = {float(s.ImagePositionPatient[2]): s.SOPInstanceUID for s in slices}

    def contour(points):
        dataset = item(
            ContourGeometricType="POINT" if len(points) == 1 else kind,
            NumberOfContourPoints=len(points),
            ContourData=np.ravel(points).round(4).tolist(),
        )
        if points[0][2] in images:
            dataset.ContourImageSequence = [item(ReferencedSOPInstanceUID=images[points[0][2]])]
        return dataset

    series = item(SeriesInstanceUID=slices[0].SeriesInstanceUID)
    study = item(RTReferencedSeriesSequence=[series])
    return instance(
        uid.RTStructureSetStorage,
        "RTSTRUCT",
        SeriesInstanceUID=uid.generate_uid(),
        StructureSetLabel=label,
        ReferencedFrameOfReferenceSequence=[
            item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])
        ],
        StructureSetROISequence=[
            item(ROINumber=2 * i + 1, ROIName=name, ReferencedFrameOfReferenceUID=frame)
            for i, (name, _) in enumerate(rois)
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=2 * i + 1, ContourSequence=[contour(p) for p in polygons])
            for i, (_, polygons) in enumerate(rois)
        ][::-1],
    )


def ion_plan(layers, position="HFS", gantry=0, couch=0, isocenter=(0, 0, 0), meterset=100):
    """One beam of `layers`, each (energy, [(x, y, weight), ...]), in 5 fractions.

    Like a vendor's, it gives settings only at the first control point, and relative weights.
    """
    points, total = [], 0.0
    for energy, spots in layers:
        table = np.array(spots, dtype=float)
        for weights in (table[:, 2], 0 * table[:, 2]):
            points.append(
                item(
                    ControlPointIndex=len(points),
                    NominalBeamEnergy=energy,
                    CumulativeMetersetWeight=total,
                    NumberOfScanSpotPositions=len(table),
                    ScanSpotPositionMap=table[:, :2].ravel().tolist(),
                    ScanSpotMetersetWeights=weights.tolist(),
                    NumberOfPaintings=3,
                )
            )
            total += weights.sum()
    points[0].update(
        item(GantryAngle=gantry, PatientSupportAngle=couch, IsocenterPosition=list(isocenter))
    )
    beam = item(
        BeamNumber=4,
        RadiationType="PROTON",
        ScanMode="MODULATED",
        TreatmentDeliveryType="TREATMENT",
        PrimaryDosimeterUnit="MU",
        FinalCumulativeMetersetWeight=total,
        NumberOfControlPoints=len(points),
        IonControlPointSequence=points,
        ReferencedPatientSetupNumber=1,
    )
    group = item(
        FractionGroupNumber=1,
        NumberOfFractionsPlanned=5,
        ReferencedBeamSequence=[item(ReferencedBeamNumber=4, BeamMeterset=meterset)],
    )
    return instance(
        uid.RTIonPlanStorage,
        "RTPLAN",
        FrameOfReferenceUID=FRAME,
        FractionGroupSequence=[group],
        PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=position)],
        IonBeamSequence=[beam],
    )


def save(folder, datasets, name="{}.dcm"):
    paths = [folder / name.format(i) for i in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        dataset.save_as(path, enforce_file_format=True)
    return paths
