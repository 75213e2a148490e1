//! Sleeps until a time on the wall clock.
//!
//! Tokio's timers measure a length of time on a clock that stands still in a suspend. The kernel's timer for an
//! absolute time is right after a suspend or a step of the clock, and needs no wake-up to check.

use chrono::{DateTime, Utc};

/// May return early, and the caller looks at the clock again.
pub async fn until(moment: DateTime<Utc>) {
    #[cfg(target_os = "linux")]
    if kernel_timer(moment).await.is_ok() {
        return;
    }
    let left = (moment - Utc::now()).to_std().unwrap_or_default();
    tokio::time::sleep(left.min(std::time::Duration::from_secs(10))).await;
}

#[cfg(target_os = "linux")]
async fn kernel_timer(moment: DateTime<Utc>) -> std::io::Result<()> {
    use rustix::time::{
        Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create, timerfd_settime,
    };

    let timer = timerfd_create(TimerfdClockId::Realtime, TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC)?;
    let it_value = Timespec { tv_sec: moment.timestamp(), tv_nsec: moment.timestamp_subsec_nanos().into() };
    timerfd_settime(&timer, TimerfdTimerFlags::ABSTIME, &Itimerspec { it_interval: Timespec::default(), it_value })?;
    // The timer is read as a pipe is.
    tokio::net::unix::pipe::Receiver::from_owned_fd_unchecked(timer)?.readable().await
}
