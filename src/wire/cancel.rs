//! The keys with which a second connection cancels the statement that a first is running.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use crate::session::Canceller;

#[derive(Clone, Copy)]
pub struct CancelKey {
    pub process_id: i32,
    pub secret: i32,
}

#[derive(Default)]
pub struct CancelKeys {
    by_process_id: Mutex<HashMap<i32, (i32, Canceller)>>,
}

/// The key works for as long as this lives.
pub struct Registration<'a> {
    keys: &'a CancelKeys,
    pub key: CancelKey,
}

impl CancelKeys {
    pub fn register(&self, canceller: Canceller) -> Registration<'_> {
        let mut sessions = self.by_process_id.lock();
        loop {
            // Drivers take a process id of zero to mean that there is no key.
            let key = CancelKey { process_id: rand::random_range(1..=i32::MAX), secret: rand::random() };
            if let Entry::Vacant(entry) = sessions.entry(key.process_id) {
                entry.insert((key.secret, canceller));
                return Registration { keys: self, key };
            }
        }
    }

    /// A wrong key gets no answer, and neither does the right one.
    pub fn cancel(&self, key: CancelKey) {
        if let Some((secret, canceller)) = self.by_process_id.lock().get(&key.process_id)
            && *secret == key.secret
        {
            canceller.cancel();
        }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.keys.by_process_id.lock().remove(&self.key.process_id);
    }
}
