//! Every frame between acquire and its answer, for the swapchains of one Wayland connection.

use std::collections::{BTreeMap, VecDeque};

use super::display::{Display, Target};
use super::frame::{Description, Flip, GoogleTime, Outcome, Present, Serial, Stages, Stamps, Tag};
use super::results::{QueueFull, TimingQueue, remember};
use crate::timing::{PresentMode, Span, Time};

/// How long the targets of a retired swapchain may keep its successor waiting. Within this, as on
/// an ordinary resize, its frames are shown as the app asked.
const RETIREMENT_GRACE: Span = Span::from_millis(250);

pub type SurfaceKey = usize;
pub type SwapchainKey = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfDate;

/// What became of a tagged frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TagResult {
    pub id: u64,
    pub ready: Option<Time>,
    pub flip: Option<Flip>,
}

#[derive(Default)]
pub struct Swapchain {
    surface: SurfaceKey,
    images: u32,
    mode: PresentMode,
    acquired: Vec<(u32, Stamps)>,
    submitted_id: u64,
    completed_id: u64,
    /// Retired, or refused by the driver: no new id is going to be shown.
    out_of_date: bool,
    pub next_tag: Option<Tag>,
    pub google_results: VecDeque<(GoogleTime, Flip)>,
    pub tag_results: VecDeque<TagResult>,
    pub timing_results: TimingQueue,
}

impl Swapchain {
    pub fn acquire(&mut self, image: u32, begun: Time, now: Time) {
        self.release(image);
        self.acquired
            .push((image, Stamps { acquire_begin: Some(begun), acquire: Some(now), ..Stamps::default() }));
    }

    /// Takes back an image, with the times at which it was acquired.
    pub fn release(&mut self, image: u32) -> Stamps {
        let position = self.acquired.iter().position(|(held, _)| *held == image);
        position.map(|position| self.acquired.swap_remove(position).1).unwrap_or_default()
    }

    fn settle(&mut self, flight: &Flight) {
        let mut flip = flight.outcome.and_then(Outcome::flip);
        if let Some(flip) = &mut flip {
            if flight.mode == PresentMode::Immediate {
                flip.earliest = flip.time;
            }
            self.timing_results.reach(flight.serial, Stages::FIRST_PIXEL_OUT, flip.time);
        }
        self.timing_results.finish(flight.serial);
        self.completed_id = self.completed_id.max(flight.id);
        if let Some(result) = flight.google.zip(flip) {
            remember(&mut self.google_results, result);
        }
        if let Some(id) = flight.tag_id {
            remember(&mut self.tag_results, TagResult { id, ready: flight.ready, flip });
        }
    }
}

/// A frame that has been presented, and is neither on screen nor discarded.
struct Flight {
    serial: Serial,
    swapchain: SwapchainKey,
    mode: PresentMode,
    id: u64,
    google: Option<GoogleTime>,
    tag_id: Option<u64>,
    /// Roughly until when targets hold it back.
    due: Time,
    ready: Option<Time>,
    outcome: Option<Outcome>,
}

impl Flight {
    /// A flip can be announced before its first pixel is out. The app hears of it only afterwards.
    fn settles(&self) -> Option<Time> {
        self.outcome.map(|outcome| outcome.flip().map_or(Time::ZERO, |flip| flip.time))
    }
}

#[derive(Default)]
pub struct Ledger {
    pub display: Display,
    swapchains: BTreeMap<SwapchainKey, Swapchain>,
    /// By surface, since frames outlive the swapchain that presented them.
    flights: BTreeMap<SurfaceKey, VecDeque<Flight>>,
    last_key: SwapchainKey,
    last_serial: Serial,
}

impl Ledger {
    /// The image count in force for an app that asks for `requested`.
    pub fn images(&self, requested: u32) -> u32 {
        self.display.settings.images.unwrap_or(requested).max(2)
    }

    pub fn open(&mut self, surface: SurfaceKey, images: u32, mode: PresentMode) -> SwapchainKey {
        self.last_key += 1;
        self.swapchains.insert(self.last_key, Swapchain { surface, images, mode, ..Swapchain::default() });
        self.last_key
    }

    pub fn close(&mut self, key: SwapchainKey) {
        self.swapchains.remove(&key);
    }

    pub fn swapchain(&mut self, key: SwapchainKey) -> Result<&mut Swapchain, OutOfDate> {
        self.swapchains.get_mut(&key).ok_or(OutOfDate)
    }

    /// Whether the swapchain exists or still awaits answers.
    pub fn is_in_use(&self, key: SwapchainKey) -> bool {
        self.swapchains.contains_key(&key)
            || self.flights.values().flatten().any(|flight| flight.swapchain == key)
    }

    pub fn retire(&mut self, key: SwapchainKey) {
        if let Ok(swapchain) = self.swapchain(key) {
            swapchain.out_of_date = true;
        }
    }

    /// Whether the swapchain is retired with targets that must now be given up. True once for them.
    pub fn needs_flush(&mut self, key: SwapchainKey, now: Time) -> bool {
        let retired = self.swapchains.get(&key).filter(|swapchain| swapchain.out_of_date);
        let Some(flights) = retired.and_then(|swapchain| self.flights.get_mut(&swapchain.surface)) else {
            return false;
        };
        let flush =
            flights.iter().any(|flight| flight.swapchain == key && flight.due > now + RETIREMENT_GRACE);
        if flush {
            flights.iter_mut().filter(|flight| flight.swapchain == key).for_each(|flight| flight.due = now);
        }
        flush
    }

    /// Whether a swapchain of exactly the app's image count would have an image free.
    pub fn may_acquire(&self, key: SwapchainKey) -> bool {
        let Some(swapchain) = self.swapchains.get(&key) else { return true };
        let queued = self.flights.get(&swapchain.surface).map_or(0, VecDeque::len);
        let on_screen = 1;
        let free = swapchain.acquired.len() + queued + on_screen < swapchain.images as usize;
        let within_latency =
            self.display.settings.max_frame_latency.is_none_or(|most| queued < most as usize);
        // With nothing queued no flip would ever free an image, and the driver has spare ones.
        queued == 0 || (free && within_latency)
    }

    /// Enters a frame. If the result queue is full nothing changes, so that the app can try again.
    pub fn present(
        &mut self,
        key: SwapchainKey,
        present: &Present,
    ) -> Result<Option<Description>, QueueFull> {
        let Some(swapchain) = self.swapchains.get_mut(&key) else { return Ok(None) };
        let serial = self.last_serial.wrapping_add(1);
        if let Some(query) = present.query {
            swapchain.timing_results.reserve(serial, present.id, query)?;
        }
        self.last_serial = serial;
        swapchain.submitted_id = swapchain.submitted_id.max(present.id);
        swapchain.mode = present.mode.unwrap_or(swapchain.mode);
        let mode = self.display.settings.mode.unwrap_or(swapchain.mode);

        let tag_id = swapchain.next_tag.map(|tag| tag.id);
        let tag = swapchain.next_tag.take().unwrap_or_default();
        let desired = present.google.map(|google| google.desired).filter(|&time| time != Time::ZERO);
        let target =
            tag.target.or(present.target).or(desired.map(|time| Target::At { time, nearest: false }));
        let google_id = present.google.map_or(0, |google| google.id.into());
        let label = [tag.id, present.id, google_id].into_iter().find(|&id| id != 0).unwrap_or(0);
        let stamps = Stamps {
            input: tag.input,
            animation: tag.animation,
            present: Some(present.called),
            ..swapchain.release(present.image)
        };

        let flights = self.flights.entry(swapchain.surface).or_default();
        let previous = flights.back().map_or(present.called, |flight| flight.due.max(present.called));
        flights.push_back(Flight {
            serial,
            swapchain: key,
            mode,
            id: present.id,
            google: present.google,
            tag_id,
            due: target.map_or(previous, |target| self.display.due(target, previous)),
            ready: None,
            outcome: None,
        });
        let aim = target.map(|target| self.display.aim(target));
        Ok(Some(Description {
            serial,
            mode,
            label,
            aim,
            min_interval: self.display.settings.swap_interval,
            stamps,
        }))
    }

    /// Forgets a frame that the driver failed to present.
    pub fn cancel(&mut self, key: SwapchainKey, serial: Serial, out_of_date: bool) {
        let Some(swapchain) = self.swapchains.get_mut(&key) else { return };
        let flights = self.flights.entry(swapchain.surface).or_default();
        flights.retain(|flight| flight.serial != serial);
        let queued_ids = flights.iter().filter(|flight| flight.swapchain == key).map(|flight| flight.id);
        swapchain.submitted_id = queued_ids.fold(swapchain.completed_id, u64::max);
        swapchain.timing_results.cancel(serial);
        swapchain.out_of_date |= out_of_date;
    }

    pub fn reach(&mut self, serial: Serial, stage: Stages, time: Time) {
        let Some(flight) = self.flights.values_mut().flatten().find(|flight| flight.serial == serial) else {
            return;
        };
        if stage == Stages::QUEUE_OPERATIONS_END {
            flight.ready = Some(time);
        }
        if let Some(swapchain) = self.swapchains.get_mut(&flight.swapchain) {
            swapchain.timing_results.reach(serial, stage, time);
        }
    }

    pub fn answer(&mut self, serial: Serial, outcome: Outcome) {
        for flights in self.flights.values_mut() {
            let Some(position) = flights.iter().position(|flight| flight.serial == serial) else { continue };
            flights[position].outcome = Some(outcome);
            // Answers come in order, so an earlier frame without one was never committed.
            for earlier in flights.range_mut(..position) {
                earlier.outcome.get_or_insert(Outcome::Discarded);
            }
        }
    }

    /// Hands out the results of the frames whose time has come.
    pub fn advance(&mut self, now: Time) {
        self.flights.retain(|_, flights| {
            while let Some(flight) =
                flights.front().filter(|flight| flight.settles().is_some_and(|at| at <= now))
            {
                if let Some(swapchain) = self.swapchains.get_mut(&flight.swapchain) {
                    swapchain.settle(flight);
                }
                flights.pop_front();
            }
            !flights.is_empty()
        });
    }

    /// When [`Self::advance`] next has something to do, with no further event.
    pub fn next_change(&self) -> Option<Time> {
        self.flights.values().filter_map(|flights| flights.front()?.settles()).min()
    }

    /// How a wait for present `id` ends, or `None` while it goes on.
    pub fn waited(&self, key: SwapchainKey, id: u64) -> Option<Result<(), OutOfDate>> {
        match self.swapchains.get(&key) {
            Some(swapchain) if swapchain.completed_id >= id => Some(Ok(())),
            Some(swapchain) if !swapchain.out_of_date || swapchain.submitted_id >= id => None,
            _ => Some(Err(OutOfDate)),
        }
    }
}

#[cfg(test)]
mod tests;
