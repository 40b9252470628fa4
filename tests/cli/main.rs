//! Tests that run the `pagewise` executable.
