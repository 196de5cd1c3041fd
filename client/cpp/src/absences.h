// The slots in which nobody, or not everybody, can send.
#pragma once

#include <map>
#include <unordered_map>
#include <unordered_set>

#include "aoisched/values.h"

namespace aoisched {

using Ids = std::unordered_set<std::string>;

constexpr int64_t kMostSlots = int64_t{1} << 62;

// Returns the value, or throws an Error that names it.
int64_t Within(const std::string& field, int64_t value, int64_t least, int64_t most);

// Never negative. Ticks are, when a counter that wraps goes back from its first slot.
inline int64_t Modulo(int64_t value, int64_t modulus) {
  const int64_t rest = value % modulus;
  return rest < 0 ? rest + modulus : rest;
}

template <class Member>
Ids IdsOf(const std::vector<Member>& members) {
  Ids ids;
  for (const Member& member : members) ids.insert(member.id);
  return ids;
}

// What is odd about it, if anything, as the end of a sentence.
std::string Doubt(const Absence& absence);

// Who is away in one slot.
struct Absent {
  Ids users = {}, channels = {};
  bool everyone = false;

  explicit operator bool() const { return everyone || !users.empty() || !channels.empty(); }
  bool Bars(const Assignment& grant) const {
    return everyone || users.count(grant.user_id) || channels.count(grant.channel_id);
  }
};

AccessPoint Without(const AccessPoint& access_point, const Absent& absent);

// Absences, to be looked up by tick. A tick's slot number is the tick modulo `modulus`.
class Calendar {
 public:
  explicit Calendar(std::vector<Absence> absences = {}, std::optional<int64_t> modulus = {});

  const std::vector<Absence>& absences() const { return absences_; }
  bool operator==(const Calendar& other) const;

  // Whether nobody can send.
  bool IsIdle(int64_t tick) const { return IdleRun(tick) > 0; }
  Absent AbsentAt(int64_t tick) const;
  // The first tick from this one on that is not idle. With none in sight, this one.
  int64_t NextUsable(int64_t tick) const;

 private:
  // So many ticks from this one on are idle, at least.
  int64_t IdleRun(int64_t tick) const;
  int64_t Slot(int64_t tick) const { return modulus_ ? Modulo(tick, *modulus_) : tick; }

  std::vector<Absence> absences_;
  std::optional<int64_t> modulus_;
  // By period, and then by place in the period.
  std::map<int64_t, std::unordered_map<int64_t, std::vector<size_t>>> partial_;
  std::map<int64_t, std::map<int64_t, int64_t>> idle_runs_;
};

}  // namespace aoisched
