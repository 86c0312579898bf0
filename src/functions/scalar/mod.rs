//! Scalar functions, a file for each family. Each file opens with the table that the registry reads.

pub mod array;
pub mod bits;
pub mod cipher;
pub mod csv;
pub mod datetime;
pub mod encoding;
pub mod generator;
pub mod hash;
pub mod json;
pub mod json_path;
pub mod lambda;
pub mod map;
pub mod math;
pub mod nested;
pub mod number_format;
pub mod random;
pub mod regex;
pub mod series;
pub mod session;
pub mod text;
pub mod url;
pub mod variant;
pub mod vector;
pub mod xml;
