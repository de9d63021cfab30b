"""One call of `solve`: its options, the pipeline, the conic fallback, and batches."""
