//! Counting what could not be kept.

use metrics::Counter;

#[derive(Debug, Clone, Copy)]
pub enum Loss {
    PacketQueue,
    PacketMemory,
    EventQueue,
    CaptureQueue,
    LineQueue,
    LineWrite,
    RecordingQueue,
    RecordingWrite,
}

/// In the order of [`Loss`]: what was lost, and why.
const LABELS: [(&str, &str); 8] = [
    ("packet", "busy"),
    ("packet", "memory"),
    ("event", "busy"),
    ("capture", "busy"),
    ("line", "slow_disk"),
    ("line", "disk_error"),
    ("recording", "slow_disk"),
    ("recording", "disk_error"),
];

impl Loss {
    /// Every series starts at zero, so that an alert sees the first loss as an increase.
    pub fn register() {
        metrics::describe_counter!("floorcast_recording_lost_total", "What could not be kept.");
        LABELS.into_iter().for_each(|labels| counter(labels).increment(0));
    }

    pub fn count(self) {
        counter(LABELS[self as usize]).increment(1);
    }
}

fn counter((what, reason): (&'static str, &'static str)) -> Counter {
    metrics::counter!("floorcast_recording_lost_total", "what" => what, "reason" => reason)
}
