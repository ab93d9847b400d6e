fn main() -> std::process::ExitCode {
    flipscope::main()
}
