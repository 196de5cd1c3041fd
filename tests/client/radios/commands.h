// Reads commands, one a line, as tests/support/puppets.py writes them. Text is quoted, and a list
// follows its length. The answer is "ok" and a result, or "refused".
#pragma once

#include <aoisched/driver.h>

#include <iomanip>
#include <iostream>
#include <sstream>

using namespace aoisched;

std::istringstream in;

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

void Print(const std::vector<Assignment>& grants, std::ostream& out) {
  for (const auto& [user_id, channel_id, index] : grants)
    out << user_id << " " << channel_id << " ";
}

void Print(const Statistics& own, std::ostream& out) {
  out << own.fallback_epochs << "\t" << own.queued_reports << "\t" << own.dropped_reports << "\t"
      << own.lead << "\t" << own.error << "\t" << own.notice;
}

void Serve(void (*run)(const std::string& call, std::ostream& out)) {
  for (std::string line; std::getline(std::cin, line);) {
    in = std::istringstream(line);
    try {
      std::ostringstream out;
      run(Next<std::string>(), out);
      std::cout << "ok " << out.str() << std::endl;
    } catch (const Error& error) {
      std::cout << "refused " << error.what() << std::endl;
    }
  }
}
