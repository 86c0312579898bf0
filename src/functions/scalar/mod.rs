//! Scalar functions, a file for each family. Each file opens with the table that the registry reads.

pub mod array;
pub mod csv;
pub mod datetime;
pub mod encoding;
pub mod generator;
pub mod json;
pub mod json_path;
pub mod lambda;
pub mod map;
pub mod math;
pub mod nested;
pub mod regex;
pub mod session;
pub mod text;
pub mod variant;
