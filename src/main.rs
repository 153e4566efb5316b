fn main() -> std::process::ExitCode {
    pivotdown::run(std::env::args_os().collect())
}
