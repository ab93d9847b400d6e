<?xml version="1.0" encoding="UTF-8"?>
<protocol name="flipscope_timing_v1">
  <copyright>
    SPDX-License-Identifier: MIT
  </copyright>

  <description summary="give frames a target vblank and get their timing back">
    A client describes each frame just before the commit that carries its
    buffer: a present mode, a target and its own timestamps. The compositor
    does the waiting and reports the time of each stage.

    The protocol is designed for a Vulkan layer above a driver that sends the
    commits. It therefore adds no object that must be unique on a surface,
    and a description can be replaced or cancelled until it is committed.

    Times are nanoseconds on CLOCK_MONOTONIC. Periods are picoseconds. An MSC
    is a vblank sequence number. Each is unsigned, 64 bits wide, and sent as
    two halves.
  </description>

  <interface name="flipscope_timing_manager_v1" version="4">
    <description summary="the display's clock, and a factory for swapchains">
      On binding, the compositor sends each setting that applies and then the clock.
    </description>

    <enum name="error">
      <entry name="too_many_swapchains" value="0" summary="the client is past the compositor's limit"/>
    </enum>

    <enum name="clock_flags" bitfield="true">
      <entry name="variable" value="1" summary="variable refresh: the period is the shortest one"/>
      <entry name="tearing" value="2" summary="the display can flip between vblanks"/>
      <entry name="ticks" value="4" since="4" summary="adaptive refresh: the period is the tick, and nominal is the shortest refresh"/>
    </enum>

    <enum name="setting">
      <description summary="what the user asked the client to do differently"/>
      <entry name="images" value="0" summary="use this many swapchain images"/>
      <entry name="present_mode" value="1" summary="use this flipscope_swapchain_v1.mode"/>
      <entry name="max_frame_latency" value="2" summary="start a frame only while fewer frames than this await presented or discarded"/>
      <entry name="swap_interval" value="3" summary="show each frame at least this many vblanks after the one before"/>
      <entry name="snap" value="4" summary="a target up to this many nanoseconds after a vblank means that vblank"/>
      <entry name="gpu_time" value="5" since="3" summary="measure each frame's time on the GPU, and send report_gpu_work"/>
    </enum>

    <request name="destroy" type="destructor">
      <description summary="unbind">
        Swapchains are unaffected, but the clock is no longer sent.
      </description>
    </request>

    <request name="get_swapchain">
      <description summary="start describing frames on a surface">
        A surface may have several swapchains, as when one replaces another.
        Their frames share the surface's queue, in commit order.
      </description>
      <arg name="id" type="new_id" interface="flipscope_swapchain_v1"/>
      <arg name="surface" type="object" interface="wl_surface"/>
      <arg name="images" type="uint" summary="how many images the app cycles through, or 0"/>
      <arg name="app" type="string" allow-null="true" summary="the app's name, for a window without an app id"/>
    </request>

    <event name="setting">
      <description summary="a what-if setting applies">
        Clients ignore settings that they do not know.
      </description>
      <arg name="setting" type="uint" enum="setting"/>
      <arg name="value" type="uint"/>
    </event>

    <event name="clock">
      <description summary="a recent vblank and the refresh period">
        At a fixed rate, vblank n comes at time + (n - msc) * period. The
        event is sent on binding, when the epoch changes, and before each
        presented event.

        Under adaptive refresh a frame can start on any tick that is at least
        the nominal period, a whole number of ticks, after the last flip.
        Throughout this protocol each tick then counts as a vblank.

        The epoch changes whenever earlier clocks stop predicting vblanks: a
        new mode, a jump of the counter or of the phase.
      </description>
      <arg name="epoch" type="uint"/>
      <arg name="msc_hi" type="uint"/>
      <arg name="msc_lo" type="uint"/>
      <arg name="time_hi" type="uint"/>
      <arg name="time_lo" type="uint"/>
      <arg name="period_hi" type="uint"/>
      <arg name="period_lo" type="uint" summary="the period as measured so far"/>
      <arg name="nominal_hi" type="uint"/>
      <arg name="nominal_lo" type="uint" summary="the mode's own period, which changes only with the mode"/>
      <arg name="flags" type="uint" enum="clock_flags"/>
    </event>
  </interface>

  <interface name="flipscope_observer_v1" version="4">
    <description summary="a factory for swapchains that only report">
      A proxy in front of another compositor offers this in place of
      flipscope_timing_manager_v1. It records the descriptions of frames and
      does not pass them on. So a description changes nothing about how its
      frame is shown, targets are ignored, and its swapchains get no events.

      Its version is that of the swapchains that it makes, and starts at 4.
    </description>

    <request name="destroy" type="destructor">
      <description summary="unbind">
        Swapchains are unaffected.
      </description>
    </request>

    <request name="get_swapchain">
      <description summary="start describing frames on a surface">
        As flipscope_timing_manager_v1.get_swapchain.
      </description>
      <arg name="id" type="new_id" interface="flipscope_swapchain_v1"/>
      <arg name="surface" type="object" interface="wl_surface"/>
      <arg name="images" type="uint" summary="how many images the app cycles through, or 0"/>
      <arg name="app" type="string" allow-null="true" summary="the app's name, for a window without an app id"/>
    </request>
  </interface>

  <interface name="flipscope_x11_v1" version="1">
    <description summary="present to an X window without Xwayland">
      Xwayland passes on no present mode and no target, and does not say
      which present a commit carries. So a client may present to a surface of
      its own, which the compositor shows in place of the X window.

      The global is offered while the compositor has an X display.
    </description>

    <enum name="error">
      <entry name="role" value="0" summary="the surface has another role, or a stand-in object"/>
    </enum>

    <request name="destroy" type="destructor">
      <description summary="unbind">
        Stand-ins are unaffected.
      </description>
    </request>

    <request name="get_stand_in">
      <description summary="give a surface the role of standing in for an X window">
        The window may be at any depth of the tree, and need not be mapped. The
        X server must have created it already.
      </description>
      <arg name="id" type="new_id" interface="flipscope_stand_in_v1"/>
      <arg name="surface" type="object" interface="wl_surface"/>
      <arg name="window" type="uint" summary="a window on the compositor's X display"/>
    </request>

    <event name="display">
      <description summary="the compositor's X display">
        Sent on binding.
      </description>
      <arg name="number" type="uint" summary="N in the socket's name, /tmp/.X11-unix/XN"/>
    </event>
  </interface>

  <interface name="flipscope_stand_in_v1" version="1">
    <description summary="a surface that is shown in place of an X window">
      While the window is viewable, the surface's buffer is shown from the
      window's corner, pixel for pixel, and cut off where the window or an
      ancestor ends. Input goes to the X window.
    </description>

    <request name="destroy" type="destructor">
      <description summary="stop standing in"/>
    </request>

    <request name="withdraw">
      <description summary="the client presents through the X server for now">
        The surface is not shown until its next commit with a buffer.
      </description>
    </request>

    <event name="configure">
      <description summary="the window's size, and whether to stand in for it">
        Sent soon after creation and after each change, so it may lag behind
        what the X server says. A stand-in is not usable while another X
        window is drawn over the window within its toplevel, or while the
        window is off screen. A window that does not exist has no size.
      </description>
      <arg name="width" type="uint"/>
      <arg name="height" type="uint"/>
      <arg name="usable" type="uint" summary="1 or 0"/>
    </event>
  </interface>

  <interface name="flipscope_x11_observer_v1" version="4">
    <description summary="report presents to an X window">
      Offered on a socket of its own, which FLIPSCOPE_X11_SOCKET names, as
      an X11 desktop has no compositor to put a proxy in front of. Its
      swapchains are like those of flipscope_observer_v1, and so is its version.
    </description>

    <request name="destroy" type="destructor">
      <description summary="unbind">
        Swapchains are unaffected.
      </description>
    </request>

    <request name="get_swapchain">
      <description summary="start describing frames on an X window">
        A later wl_display.sync is answered only when the observer receives
        the window's events, or has found that it cannot.
      </description>
      <arg name="id" type="new_id" interface="flipscope_swapchain_v1"/>
      <arg name="window" type="uint"/>
      <arg name="images" type="uint" summary="how many images the app cycles through, or 0"/>
      <arg name="app" type="string" allow-null="true" summary="the app's name, for a window without a class"/>
      <arg name="display" type="uint" summary="as in flipscope_x11_v1.display"/>
    </request>

    <request name="present">
      <description summary="end the open description">
        Takes the place of the commit. It is sent, and flushed, before the
        frame goes to the X server.
      </description>
      <arg name="swapchain" type="object" interface="flipscope_swapchain_v1"/>
    </request>
  </interface>

  <interface name="flipscope_swapchain_v1" version="4">
    <description summary="a stream of described frames on one surface">
      begin_frame opens a description and the set requests fill it in. It
      applies to the surface's next commit that attaches a buffer. Each
      committed description gets exactly one presented or discarded event, in
      commit order. One that is replaced or cancelled gets neither.

      Once the surface is destroyed, requests are ignored.
    </description>

    <enum name="error">
      <entry name="no_frame" value="0" summary="a set request came with no description open"/>
      <entry name="invalid_value" value="1" summary="an unknown mode, target kind, stamp, start source, call kind or frame type"/>
    </enum>

    <enum name="mode">
      <description summary="the frame's present mode">
        A frame never replaces a fifo or fifo_relaxed frame, whatever its own
        mode. A mailbox or immediate frame is replaced even while it waits for
        its target, unless it has a minimum interval.

        On a synchronized subsurface modes have no effect: a frame waits for
        the parent's commit, and until then any newer frame replaces it.
      </description>
      <entry name="fifo" value="0" summary="shown for at least one refresh, never replaced"/>
      <entry name="fifo_relaxed" value="1" summary="as fifo, but may tear when it is late"/>
      <entry name="fifo_latest_ready" value="2" summary="replaced by a newer frame whose target has come"/>
      <entry name="mailbox" value="3" summary="replaced by any newer frame"/>
      <entry name="immediate" value="4" summary="as mailbox, but may tear"/>
    </enum>

    <enum name="target_kind">
      <description summary="what a target's value means">
        A relative target counts from when the surface's previous frame was
        really shown, and is ignored if there was none.
      </description>
      <entry name="time" value="0" summary="not before this time"/>
      <entry name="msc" value="1" summary="not before this vblank"/>
      <entry name="relative_time" value="2" summary="not sooner than this long after the previous frame"/>
      <entry name="relative_msc" value="3" summary="not sooner than this many vblanks after the previous frame"/>
    </enum>

    <enum name="stamp">
      <entry name="acquire_begin" value="0" summary="the app asked for an image"/>
      <entry name="acquire" value="1" summary="the app got the image"/>
      <entry name="input" value="2" summary="the app polled input for this frame"/>
      <entry name="animation" value="3" summary="the animation time that the frame shows"/>
      <entry name="present" value="4" summary="the app called present"/>
    </enum>

    <enum name="start_source" since="2">
      <entry name="latency_marker" value="0" summary="a VK_NV_low_latency2 marker"/>
      <entry name="anti_lag" value="1" summary="the end of a vkAntiLagUpdateAMD before input"/>
      <entry name="present_wait" value="2" summary="the end of a wait for an earlier present"/>
      <entry name="submit" value="3" summary="the work that led to the frame's first queue submission"/>
    </enum>

    <enum name="call_kind" since="3">
      <entry name="pipeline" value="0" summary="creating pipelines, shader modules or shader objects"/>
      <entry name="memory" value="1" summary="allocating, freeing, mapping or binding device memory"/>
      <entry name="gpu_wait" value="2" summary="waiting for a fence, a semaphore, a query, or an idle queue or device"/>
      <entry name="swapchain" value="3" summary="creating or destroying a swapchain"/>
    </enum>

    <enum name="frame_type" since="4">
      <entry name="application" value="0" summary="the app rendered the frame"/>
      <entry name="generated" value="1" summary="the frame was interpolated or extrapolated from rendered ones"/>
    </enum>

    <enum name="stage">
      <entry name="commit" value="0" summary="the commit reached the compositor"/>
      <entry name="ready" value="1" summary="the buffer's rendering had finished"/>
      <entry name="latch" value="2" summary="the compositor selected the frame for a flip"/>
      <entry name="submit" value="3" summary="the flip was handed to the display"/>
      <entry name="cached" value="4" since="2" summary="the commit waits for one of the parent surface"/>
    </enum>

    <enum name="presented_flags" bitfield="true">
      <description summary="as wp_presentation_feedback.kind"/>
      <entry name="vsync" value="1"/>
      <entry name="hw_clock" value="2"/>
      <entry name="hw_completion" value="4"/>
      <entry name="zero_copy" value="8"/>
    </enum>

    <enum name="discard_reason">
      <entry name="replaced" value="0" summary="a newer frame took its place"/>
      <entry name="hidden" value="1" summary="the surface could not be seen"/>
      <entry name="destroyed" value="2" summary="the surface was destroyed"/>
    </enum>

    <request name="destroy" type="destructor">
      <description summary="stop describing frames">
        An open description is cancelled. Committed frames keep their modes and targets.
      </description>
    </request>

    <request name="begin_frame">
      <description summary="open a description">
        Replaces any description that is open on the surface.
      </description>
      <arg name="serial" type="uint" summary="identifies the frame in events"/>
      <arg name="mode" type="uint" enum="mode"/>
      <arg name="id_hi" type="uint"/>
      <arg name="id_lo" type="uint" summary="the app's own label for the frame, or 0"/>
    </request>

    <request name="cancel_frame">
      <description summary="cancel the open description">
        For a present that failed without a commit. Does nothing if this
        swapchain has no open description.
      </description>
    </request>

    <request name="set_target">
      <description summary="say when the frame may be shown">
        Replaces the description's target. With a time or a relative time, the
        frame may be shown up to tolerance before it.
      </description>
      <arg name="kind" type="uint" enum="target_kind"/>
      <arg name="value_hi" type="uint"/>
      <arg name="value_lo" type="uint"/>
      <arg name="tolerance" type="uint" summary="nanoseconds"/>
    </request>

    <request name="set_mapped_msc">
      <description summary="give the vblank that a time target maps to">
        Follows a set_target of kind time. The compositor uses the MSC while the
        rate is fixed and the epoch is current, and the time otherwise. Either
        way the frame is not shown before its time minus its tolerance.
      </description>
      <arg name="epoch" type="uint" summary="the epoch of the clock that the client used"/>
      <arg name="msc_hi" type="uint"/>
      <arg name="msc_lo" type="uint"/>
    </request>

    <request name="set_min_interval">
      <description summary="set a minimum interval in addition to the target">
        The frame is also not shown sooner than this many vblanks after the previous one.
      </description>
      <arg name="vblanks" type="uint"/>
    </request>

    <request name="set_stamp">
      <description summary="attach one of the client's own timestamps">
        The recording marks it as reported by the client.
      </description>
      <arg name="stamp" type="uint" enum="stamp"/>
      <arg name="time_hi" type="uint"/>
      <arg name="time_lo" type="uint"/>
    </request>

    <request name="flush">
      <description summary="stop honouring the targets of committed frames">
        For a swapchain that is retired or destroyed: its frames that are still
        queued lose their targets and become replaceable, so that they do not
        delay the new swapchain. Each still gets presented or discarded.
      </description>
    </request>

    <request name="set_start" since="2">
      <description summary="say when the app began the frame">
        For a frame without an input stamp, if there is better evidence of its
        start than the acquire stamp.
      </description>
      <arg name="source" type="uint" enum="start_source"/>
      <arg name="time_hi" type="uint"/>
      <arg name="time_lo" type="uint"/>
    </request>

    <request name="set_app_choice" since="2">
      <description summary="say what the app itself asked for">
        The image count and present mode before any setting replaced them, so
        that a report can tell whether a setting changed anything. They hold
        from the next frame on. No description needs to be open.
      </description>
      <arg name="images" type="uint"/>
      <arg name="mode" type="uint" enum="mode"/>
    </request>

    <request name="set_handle" since="3">
      <description summary="give the app's own name for the swapchain">
        It is recorded with each later frame. No description needs to be open.
      </description>
      <arg name="handle_hi" type="uint"/>
      <arg name="handle_lo" type="uint"/>
    </request>

    <request name="set_work" since="3">
      <description summary="say which thread presents the frame, and how it spent its time">
        Start is when the thread's previous present returned. Since then it
        has been on a CPU for cpu_time, and has waited for one for
        runqueue_time. Submit is when the frame's first commands were
        submitted. The other times replace the stamps of the same names, which
        saves three requests a frame. A value that is unknown has all its bits set.
      </description>
      <arg name="thread" type="uint" summary="the thread's id in the client's own PID namespace"/>
      <arg name="start_hi" type="uint"/>
      <arg name="start_lo" type="uint"/>
      <arg name="cpu_time_hi" type="uint"/>
      <arg name="cpu_time_lo" type="uint"/>
      <arg name="runqueue_time_hi" type="uint"/>
      <arg name="runqueue_time_lo" type="uint"/>
      <arg name="acquire_begin_hi" type="uint"/>
      <arg name="acquire_begin_lo" type="uint"/>
      <arg name="acquire_hi" type="uint"/>
      <arg name="acquire_lo" type="uint"/>
      <arg name="submit_hi" type="uint"/>
      <arg name="submit_lo" type="uint"/>
      <arg name="present_hi" type="uint"/>
      <arg name="present_lo" type="uint"/>
    </request>

    <request name="add_calls" since="3">
      <description summary="report time spent in slow calls before the frame">
        One thread's consecutive calls of one kind, from when the first began
        until the last returned, and the time in the calls themselves. Those
        after the 64th of a description are ignored.
      </description>
      <arg name="kind" type="uint" enum="call_kind"/>
      <arg name="thread" type="uint"/>
      <arg name="begin_hi" type="uint"/>
      <arg name="begin_lo" type="uint"/>
      <arg name="end_hi" type="uint"/>
      <arg name="end_lo" type="uint"/>
      <arg name="busy_hi" type="uint"/>
      <arg name="busy_lo" type="uint"/>
    </request>

    <request name="report_gpu_work" since="3">
      <description summary="report a frame's time on the GPU">
        For the frame with this present stamp, which may have been committed
        earlier. The GPU began it at begin, which has all its bits set if it is
        unknown, finished it duration later, and was busy with it for busy. No
        description needs to be open.
      </description>
      <arg name="present_hi" type="uint"/>
      <arg name="present_lo" type="uint"/>
      <arg name="begin_hi" type="uint"/>
      <arg name="begin_lo" type="uint"/>
      <arg name="duration_hi" type="uint"/>
      <arg name="duration_lo" type="uint"/>
      <arg name="busy_hi" type="uint"/>
      <arg name="busy_lo" type="uint"/>
    </request>

    <request name="set_frame_type" since="4">
      <description summary="say how the frame was made">
        Without this request a frame's type is application. The type is only
        recorded, and does not change how the frame is shown.
      </description>
      <arg name="frame_type" type="uint" enum="frame_type"/>
    </request>

    <event name="stage">
      <description summary="a frame reached a stage">
        commit and ready are sent together as soon as the buffer is ready;
        latch and submit come just before presented. A discarded frame gets
        only the stages that it reached. Clients ignore stages that they do not know.

        cached is sent at the commit. Such a frame may get no outcome until the
        client commits again, so a client must not wait for one.
      </description>
      <arg name="serial" type="uint"/>
      <arg name="stage" type="uint" enum="stage"/>
      <arg name="time_hi" type="uint"/>
      <arg name="time_lo" type="uint"/>
    </event>

    <event name="presented">
      <description summary="a frame was shown">
        The time is that of the first pixel out, and may lie slightly in the
        future. Earliest is the first vblank that the frame could have made
        without its target; margin is how long before that vblank's deadline
        it was ready.
      </description>
      <arg name="serial" type="uint"/>
      <arg name="time_hi" type="uint"/>
      <arg name="time_lo" type="uint"/>
      <arg name="msc_hi" type="uint"/>
      <arg name="msc_lo" type="uint"/>
      <arg name="earliest_hi" type="uint"/>
      <arg name="earliest_lo" type="uint"/>
      <arg name="margin_hi" type="uint"/>
      <arg name="margin_lo" type="uint"/>
      <arg name="flags" type="uint" enum="presented_flags"/>
    </event>

    <event name="discarded">
      <description summary="a frame will never be shown"/>
      <arg name="serial" type="uint"/>
      <arg name="reason" type="uint" enum="discard_reason"/>
    </event>
  </interface>
</protocol>
