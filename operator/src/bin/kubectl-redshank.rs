//! The `kubectl redshank` plugin.

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    redshank_operator::plugin::main().await
}
