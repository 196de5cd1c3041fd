// Makes the calls of the C++ driver that it reads.

#include <signal.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <thread>

#include "commands.h"

std::unique_ptr<Driver> driver;

Driver::Seconds NextTimeout() {
  const auto text = Next<std::string>();
  return text == "inf" ? Driver::Seconds::max() : Driver::Seconds(std::stod(text));
}

// What the driver says in a child, which then ends as any program does.
void Fork(std::ostream& out) {
  if (const pid_t child = fork()) {
    int status;
    waitpid(child, &status, 0);
    out << status;
    return;
  }
  try {
    driver->Assignments(1'000);
  } catch (const Error& error) {
    std::cout << "ok " << error.what() << "|" << driver->statistics().error << "|" << std::flush;
  }
  std::exit(0);
}

// Reports slot after slot, until a handler closes the driver. Writes how many, and if all were
// sent.
void CloseInHandler(std::ostream& out) {
  static volatile sig_atomic_t all_sent;
  signal(SIGALRM, [](int) { all_sent = driver->Close(); });
  const itimerval once{{}, {0, Next<int>()}};
  setitimer(ITIMER_REAL, &once, nullptr);
  int64_t slot = 0;
  try {
    for (;; ++slot) driver->Report(slot, {});
  } catch (const Error&) {
    out << slot << " " << all_sent;
  }
}

// The README's loop, which asks for a slot as soon as it has reported the one before.
void PlainLoop() {
  const auto slots = Next<int64_t>();
  const auto microseconds = Next<int>();
  for (int64_t slot = 0; slot < slots; ++slot) {
    std::vector<Outcome> outcomes;
    for (const auto& [user_id, channel_id, index] : driver->Assignments(slot)) {
      outcomes.push_back({user_id, channel_id, slot % 5 ? Result::kDelivered : Result::kLost});
    }
    std::this_thread::sleep_for(std::chrono::microseconds(microseconds));
    driver->Report(slot, outcomes);
  }
}

void Run(const std::string& call, std::ostream& out) {
  if (call == "start") {
    Connection connection;
    AccessPoint self;
    Options o;
    ReadAll(connection.addresses, self, o.frame, o.lead, o.modulus, o.lock_step, o.absences);
    driver = std::make_unique<Driver>(connection, self, o);
  } else if (call == "assignments") {
    Print(driver->Assignments(Next<int64_t>()), out);
  } else if (call == "report") {
    const auto slot = Next<int64_t>();
    const auto outcomes = Next<std::vector<Outcome>>();
    driver->Report(slot, outcomes, Next<std::vector<Measurement>>());
  } else if (call == "resource_units") {
    for (const ResourceUnit& unit : ResourceUnits(Next<int>())) {
      out << unit.id();
      for (const int block : unit.blocks) out << " " << block;
      out << ",";
    }
  } else if (call == "update") {
    driver->Update(Next<AccessPoint>());
  } else if (call == "set_unavailable") {
    const auto users = Next<std::vector<std::string>>();
    driver->SetUnavailable(users, Next<std::vector<std::string>>());
  } else if (call == "set_absences") {
    driver->SetAbsences(Next<std::vector<Absence>>());
  } else if (call == "prepare") {
    const auto slot = Next<int64_t>();
    out << driver->Prepare(slot, NextTimeout());
  } else if (call == "close") {
    if (!driver->Close(NextTimeout())) throw Error("not delivered: " + driver->statistics().error);
  } else if (call == "plain_loop") {
    PlainLoop();
  } else if (call == "fork") {
    Fork(out);
  } else if (call == "close_in_handler") {
    CloseInHandler(out);
  } else {
    Print(driver->statistics(), out);
  }
}

int main() {
  Serve(Run);
  driver.reset();
}
