//! Keeps a flood of requests from making a latch late.
//!
//! libwayland handles all that it has read in one go. So while batches are long, none is begun just before a latch.

use crate::timing::{Span, Time};

/// More requests in one batch than any ordinary frame takes.
const CROWD: usize = 64;
/// How long after such a batch another is expected.
const MEMORY: Span = Span::from_millis(100);

#[derive(Default)]
pub struct Flood {
    requests: usize,
    longest_batch: Span,
    until: Time,
}

impl Flood {
    pub fn count_request(&mut self) {
        self.requests += 1;
    }

    pub fn end_batch(&mut self, began: Time, now: Time) {
        if std::mem::take(&mut self.requests) >= CROWD {
            let earlier = if began < self.until { self.longest_batch } else { Span::ZERO };
            (self.longest_batch, self.until) = (earlier.max(now - began), now + MEMORY);
        }
    }

    /// How long before a latch no batch may begin. Clients are still heard for most of each `period`.
    pub fn lull(&self, now: Time, period: Span) -> Span {
        if now < self.until { (self.longest_batch * 2).min(period / 3) } else { Span::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_recent_crowd_of_requests_keeps_clients_waiting() {
        let at = |millis| Time::ZERO + Span::from_millis(millis);
        let (mut flood, period) = (Flood::default(), Span::from_millis(18));
        flood.count_request();
        flood.end_batch(at(0), at(5));
        assert_eq!(flood.lull(at(5), period), Span::ZERO);

        (0..CROWD).for_each(|_| flood.count_request());
        flood.end_batch(at(10), at(11));
        assert_eq!(flood.lull(at(20), period), Span::from_millis(2));
        assert_eq!(flood.lull(at(20), Span::from_millis(3)), Span::from_millis(1));
        assert_eq!(flood.lull(at(200), period), Span::ZERO);
    }
}
