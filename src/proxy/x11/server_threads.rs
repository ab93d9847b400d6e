//! Talks to the X server on two threads, so that a stalled server never holds up the proxy: one makes the requests, and
//! one waits for events.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};
use std::{io, thread};

use x11rb::connection::Connection as _;
use x11rb::protocol::Event;
use x11rb::protocol::present::{self, CompleteKind, CompleteNotifyEvent, ConnectionExt as _};
use x11rb::protocol::randr::{ConnectionExt as _, NotifyMask};
use x11rb::protocol::xproto::{ChangeWindowAttributesAux, ConnectionExt as _, EventMask, Window};

use super::server::{WindowInfo, X11Server};
use crate::sys::now;
use crate::sys::x11_socket::display_number;
use crate::timing::Time;
use crate::x11::{Latest, WindowDescription};

/// A window that is being dragged, or that has the frame rate in its title, is read no more often than this.
const REREAD_INTERVAL: Duration = Duration::from_millis(100);

pub enum News {
    /// The answer to each [`ServerThreads::follow`]. An error says why the window's events cannot be had.
    Following(Window, Result<(), String>),
    Info(Window, WindowInfo),
    /// With the time at which it arrived.
    Completed(CompleteNotifyEvent, Time),
}

enum Request {
    Follow { display: u32, window: Window },
    Reread,
}

#[derive(Clone)]
struct Outbox {
    news: Sender<News>,
    has_news: Arc<Latest<()>>,
}

impl Outbox {
    fn send(&self, news: News) {
        let _ = self.news.send(news);
        self.has_news.put(());
    }
}

pub struct ServerThreads {
    outbox: Outbox,
    news: Receiver<News>,
    /// `None` until the threads are needed.
    requests: Option<Sender<Request>>,
}

impl ServerThreads {
    pub fn new() -> io::Result<Self> {
        let (sender, news) = channel();
        Ok(Self { outbox: Outbox { news: sender, has_news: Arc::new(Latest::new()?) }, news, requests: None })
    }

    pub fn follow(&mut self, display: u32, window: Window) {
        let requests = self.requests.get_or_insert_with(|| {
            let (sender, requests) = channel();
            let worker = Worker {
                server: None,
                windows: BTreeMap::new(),
                requests: sender.clone(),
                outbox: self.outbox.clone(),
            };
            let _ =
                thread::Builder::new().name("x11-requests".to_owned()).spawn(move || worker.run(&requests));
            sender
        });
        if requests.send(Request::Follow { display, window }).is_err() {
            self.outbox.send(News::Following(window, Err("flipscope could not start a thread".to_owned())));
        }
    }

    pub fn take_news(&self) -> Vec<News> {
        self.outbox.has_news.take();
        self.news.try_iter().collect()
    }
}

/// Readable while there is news.
impl AsFd for ServerThreads {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.outbox.has_news.as_fd()
    }
}

struct Worker {
    server: Option<Arc<X11Server>>,
    /// Each followed window, with the id under which its events are selected.
    windows: BTreeMap<Window, present::Event>,
    requests: Sender<Request>,
    outbox: Outbox,
}

impl Worker {
    fn run(mut self, requests: &Receiver<Request>) {
        let mut reread_at: Option<Instant> = None;
        loop {
            let timeout =
                reread_at.map_or(Duration::MAX, |time| time.saturating_duration_since(Instant::now()));
            match requests.recv_timeout(timeout) {
                Ok(Request::Follow { display, window }) => {
                    let result = self.follow(display, window).map_err(|error| error.to_string());
                    self.outbox.send(News::Following(window, result));
                }
                Ok(Request::Reread) => _ = reread_at.get_or_insert_with(|| Instant::now() + REREAD_INTERVAL),
                Err(_) => {
                    reread_at = None;
                    let Self { server: Some(server), windows, outbox, .. } = &mut self else { continue };
                    windows.retain(|&window, _| send_info(server, window, outbox).is_ok());
                }
            }
        }
    }

    fn connect(&mut self) -> anyhow::Result<Arc<X11Server>> {
        if let Some(server) = &self.server {
            return Ok(server.clone());
        }
        let server = Arc::new(X11Server::connect()?);
        server.connection.present_query_version(1, 0)?.reply()?;
        let _ = server.connection.randr_select_input(server.root, NotifyMask::CRTC_CHANGE);
        let (shared, requests, outbox) = (server.clone(), self.requests.clone(), self.outbox.clone());
        thread::Builder::new()
            .name("x11-events".to_owned())
            .spawn(move || pass_events_on(&shared, &requests, &outbox))?;
        Ok(self.server.insert(server).clone())
    }

    fn follow(&mut self, display: u32, window: Window) -> anyhow::Result<()> {
        let server = self.connect()?;
        anyhow::ensure!(
            display_number(server.connection.stream()) == Some(display),
            "it is not on the X server that DISPLAY names"
        );
        // Selecting again under the same id does not double the events.
        let id = match self.windows.get(&window) {
            Some(&id) => id,
            None => server.connection.generate_id()?,
        };
        server.connection.present_select_input(id, window, present::EventMask::COMPLETE_NOTIFY)?.check()?;
        self.windows.insert(window, id);
        send_info(&server, window, &self.outbox)
    }
}

/// Also selects the events after which the window must be read again.
fn send_info(server: &X11Server, window: Window, outbox: &Outbox) -> anyhow::Result<()> {
    let toplevel = server.toplevel_of(window)?;
    let events =
        ChangeWindowAttributesAux::new().event_mask(EventMask::STRUCTURE_NOTIFY | EventMask::PROPERTY_CHANGE);
    for selected in [window, toplevel] {
        server.connection.change_window_attributes(selected, &events)?;
    }
    outbox.send(News::Info(window, server.window_info(window, toplevel)?));
    Ok(())
}

fn pass_events_on(server: &X11Server, requests: &Sender<Request>, outbox: &Outbox) {
    while let Ok(event) = server.connection.wait_for_event() {
        match event {
            Event::PresentCompleteNotify(event) if event.kind == CompleteKind::PIXMAP => {
                outbox.send(News::Completed(event, now()))
            }
            Event::PresentCompleteNotify(_) | Event::Error(_) => {}
            Event::PropertyNotify(change) if !WindowDescription::depends_on(&server.atoms, change.atom) => {}
            _ => _ = requests.send(Request::Reread),
        }
    }
}
