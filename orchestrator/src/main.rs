//! The `creel` program.

fn main() -> std::process::ExitCode {
    creel::main()
}
