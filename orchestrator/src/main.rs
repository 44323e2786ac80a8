fn main() -> std::process::ExitCode {
    amp_testnet::main(Vec::new())
}
