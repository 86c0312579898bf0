//! What the process has to share out, and how much of it is in use: the machine's size, room for values, the queue for long statements,
//! and the counters behind `/metrics`. Nothing here knows what a statement does.

pub mod allocator;
pub mod machine;
pub mod metrics;
pub mod queue;
pub mod room;
pub mod streams;
