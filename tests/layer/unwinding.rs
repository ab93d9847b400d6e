//! Tests that neither a panic in the layer nor the end of a thread that is inside it takes the app down.

use std::os::unix::thread::JoinHandleExt;
use std::sync::mpsc::channel;
use std::{fs, thread};

use ash::vk;

use crate::client::*;
use crate::scenario::Scenario;
use crate::support::mesa::Mesa;
use crate::support::wait_for;
use crate::test_on_each_mesa;
use crate::validation::Validation;

test_on_each_mesa![a_panic_fails_only_its_call, a_thread_can_be_ended_inside_the_layer_as_wine_does];

fn a_panic_fails_only_its_call(mesa: Mesa) {
    let app = |swapchain: &Swapchain| {
        let swapchains = [swapchain.handle];
        // It has no array of image indices.
        let info = vk::PresentInfoKHR::default().swapchains(&swapchains);
        let result = ffi!(swapchain.gpu.swapchain_ext.queue_present(swapchain.gpu.queue, &info));
        assert_eq!(result, Err(vk::Result::ERROR_UNKNOWN));
        swapchain.draw_and_present(PresentArgs::default());
    };
    let scenario = Scenario::new(mesa).validation(Validation::Off);
    scenario.run(
        || with_swapchain(&[], SwapchainOptions::fifo(3), app),
        |(), frames| assert_eq!(frames.len(), 1),
    );
}

fn a_thread_can_be_ended_inside_the_layer_as_wine_does(mesa: Mesa) {
    let app = || {
        let app = Box::leak(Box::new(App::default()));
        let window = Box::leak(Box::new(app.window()));
        let gpu = Box::leak(Box::new(Gpu::new(app, OLD_EXTENSIONS)));
        let swapchain = &*Box::leak(Box::new(Swapchain::new(gpu, window.surface, SwapchainOptions::fifo(3))));
        let (sender, receiver) = channel();
        let waiting = thread::spawn(move || {
            sender.send(rustix::thread::gettid().as_raw_pid()).unwrap();
            swapchain.wait_for_present(1);
        });
        let call = format!("/proc/self/task/{}/syscall", receiver.recv().unwrap());
        let is_in_poll = || fs::read_to_string(&call).unwrap().starts_with(&format!("{} ", libc::SYS_ppoll));
        wait_for("the wait to begin", || is_in_poll().then_some(()));
        // As a handler, `pthread_exit` takes the signal's number for the thread's result.
        ffi!(libc::signal(libc::SIGQUIT, libc::pthread_exit as *const () as libc::sighandler_t));
        ffi!(libc::pthread_kill(waiting.as_pthread_t(), libc::SIGQUIT));
        wait_for("the thread to end", || fs::metadata(&call).is_err().then_some(()));
    };
    Scenario::new(mesa).validation(Validation::Off).run(app, |(), _| ());
}
