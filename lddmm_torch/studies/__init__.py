"""Many registrations at once: batches and atlases."""
