// Makes the calls of the C++ driver that it reads, one a line. tests/support/puppets.py writes
// them. Text is quoted, and a list follows its length. The answer is "ok" and a result, or
// "refused".

#include <aoisched/driver.h>
#include <signal.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <iomanip>
#include <iostream>
#include <sstream>

using namespace aoisched;

std::istringstream in;
std::unique_ptr<Driver> driver;

void Read(User& u), Read(Channel& c), Read(Absence& a), Read(AccessPoint& a), Read(Outcome& o);
void Read(AgeTarget& t), Read(Measurement& m);
template <class T>
void Read(T& number) {
  in >> number;
}
void Read(std::string& text) { in >> std::quoted(text); }
template <class T>
void Read(std::vector<T>& items);
template <class T>
void Read(std::optional<T>& item) {
  std::vector<T> items;
  Read(items);
  if (!items.empty()) item = items[0];
}
template <class... Ts>
void ReadAll(Ts&... parts) {
  (Read(parts), ...);
}
void Read(AgeTarget& t) { ReadAll(t.max_age_epochs, t.late_share, t.mean_age_epochs); }
void Read(User& u) { ReadAll(u.id, u.holding_costs, u.max_grant_share, u.target); }
void Read(Channel& c) { ReadAll(c.id, c.transmission_cost, c.blocks); }
void Read(Measurement& m) {
  std::vector<std::string> values;  // A stream reads neither "inf" nor "nan" as a number.
  ReadAll(m.user_id, values);
  for (const std::string& value : values) m.signal_db.push_back(std::stod(value));
}
void Read(Absence& a) { ReadAll(a.period, a.slots, a.user_ids, a.channel_ids); }
void Read(AccessPoint& a) {
  ReadAll(a.id, a.users, a.channels, a.policy.name, a.policy.estimator, a.max_transmissions,
          a.epoch_seconds);
}
void Read(Outcome& o) {
  int result;
  ReadAll(o.user_id, o.channel_id, result, o.sample_age_epochs);
  o.result = Result(result);
}
template <class T>
T Next() {
  T value{};
  Read(value);
  return value;
}
template <class T>
void Read(std::vector<T>& items) {
  items.clear();  // A Connection starts with the default address, which is not the test's server.
  for (int left = Next<int>(); left > 0; --left) items.push_back(Next<T>());
}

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

void Run(const std::string& call, std::ostream& out) {
  if (call == "start") {
    Connection connection;
    AccessPoint self;
    Options o;
    ReadAll(connection.addresses, self, o.frame, o.lead, o.modulus, o.lock_step, o.absences);
    driver = std::make_unique<Driver>(connection, self, o);
  } else if (call == "assignments") {
    for (const auto& [user_id, channel_id, index] : driver->Assignments(Next<int64_t>())) {
      out << user_id << " " << channel_id << " ";
    }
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
  } else if (call == "fork") {
    Fork(out);
  } else if (call == "close_in_handler") {
    CloseInHandler(out);
  } else {
    const Statistics own = driver->statistics();
    out << own.fallback_epochs << "\t" << own.queued_reports << "\t" << own.dropped_reports << "\t"
        << own.lead << "\t" << own.error << "\t" << own.notice;
  }
}

int main() {
  for (std::string line; std::getline(std::cin, line);) {
    in = std::istringstream(line);
    try {
      std::ostringstream out;
      Run(Next<std::string>(), out);
      std::cout << "ok " << out.str() << std::endl;
    } catch (const Error& error) {
      std::cout << "refused " << error.what() << std::endl;
    }
  }
  driver.reset();
}
