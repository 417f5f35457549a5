//! The `danestub` command. All of its work is in the library.

fn main() -> std::process::ExitCode {
    danestub::main()
}
