"""Made-up DICOM files."""

import numpy as np
import pydicom
from file_cases import rotation
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian, generate_uid

VOXELS = np.random.default_rng(0).integers(0, 3000, (7, 6, 5)).astype(np.int16)
PRIVATE = {"PatientName": "Zebulon^Quill", "PatientID": "QX4471", "PatientBirthDate": "19370412"}


def write_series(folder, voxels=VOXELS, axes=None, across=None, prefix="", **tags):
    """The files in the order of their slices. Neither their names nor their numbers follow it."""
    folder.mkdir(exist_ok=True)
    axes, series, files = rotation(20) if axes is None else axes, generate_uid(), []
    for number, shuffled in enumerate(np.random.default_rng(1).permutation(voxels.shape[2])):
        one = pydicom.Dataset()
        one.file_meta = pydicom.dataset.FileMetaDataset()
        one.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        one.set_pixel_data(np.ascontiguousarray(voxels[..., number].T), "MONOCHROME2", 16)
        position = np.array([5, -7, 9]) + number * (2.5 * axes[:, 2] if across is None else np.array(across))
        one.update({"SOPClassUID": CTImageStorage, "Modality": "CT", "SeriesInstanceUID": series, **PRIVATE})
        one.ImagePositionPatient = [f"{value:.4f}" for value in position]
        one.ImageOrientationPatient = [f"{value:.6f}" for value in axes[:, :2].T.ravel()]
        one.PixelSpacing, one.InstanceNumber, one.RescaleSlope, one.RescaleIntercept = [0.8, 1.1], shuffled, 2, -1024
        one.update(tags)
        files.append(folder / f"{prefix}{shuffled}{['', '.dcm', '.1.2'][shuffled % 3]}")
        one.save_as(files[-1], enforce_file_format=True)
    return files


def changed(file, **tags):
    (one := pydicom.dcmread(file)).update(tags)
    one.save_as(file)
    return one


def item(**tags):
    (one := pydicom.Dataset()).update(tags)
    return one
