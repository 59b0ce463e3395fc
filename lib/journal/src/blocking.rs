//! Both kinds of journal have clients that block.

use crate::Error;

/// Runs a call that blocks where it holds up no task.
pub(crate) async fn blocking<T: Send + 'static>(
    call: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(call)
        .await
        .map_err(Error::unavailable)?
}
