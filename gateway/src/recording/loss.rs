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
    LogQueue,
    RecordingQueue,
    RecordingWrite,
}

impl Loss {
    const ALL: [Self; 9] = [
        Self::PacketQueue,
        Self::PacketMemory,
        Self::EventQueue,
        Self::CaptureQueue,
        Self::LineQueue,
        Self::LineWrite,
        Self::LogQueue,
        Self::RecordingQueue,
        Self::RecordingWrite,
    ];

    /// Every series starts at zero, so that an alert sees the first loss as an increase.
    pub fn register() {
        metrics::describe_counter!("floorcast_recording_lost_total", "What could not be kept.");
        Self::ALL.into_iter().for_each(|loss| loss.counter().increment(0));
    }

    pub fn count(self) {
        self.counter().increment(1);
    }

    fn counter(self) -> Counter {
        let (what, reason) = match self {
            Self::PacketQueue => ("packet", "busy"),
            Self::PacketMemory => ("packet", "memory"),
            Self::EventQueue => ("event", "busy"),
            Self::CaptureQueue => ("capture", "busy"),
            Self::LineQueue => ("line", "slow_disk"),
            Self::LineWrite => ("line", "disk_error"),
            Self::LogQueue => ("line", "slow_log"),
            Self::RecordingQueue => ("recording", "slow_disk"),
            Self::RecordingWrite => ("recording", "disk_error"),
        };
        metrics::counter!("floorcast_recording_lost_total", "what" => what, "reason" => reason)
    }
}
