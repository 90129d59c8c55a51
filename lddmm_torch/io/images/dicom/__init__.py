"""DICOM images. Only geometry and voxels are taken, so nothing of the patient goes further."""
