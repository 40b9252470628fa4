//! The `pagewise` tool.

fn main() {}
