// Gives a C++ session the events that it reads. Protobuf messages are in hexadecimal.

#include "session.h"

#include "commands.h"

std::unique_ptr<Session> session;

template <class Response>
Reply NextReply() {
  const auto hex = Next<std::string>();
  std::string bytes;
  for (size_t at = 0; at < hex.size(); at += 2) bytes += char(std::stoi(hex.substr(at, 2), 0, 16));
  Response response;
  response.ParseFromString(bytes);
  return Reply(response);
}

void Print(const google::protobuf::Message& request, std::ostream& out) {
  out << request.GetDescriptor()->name() << " " << std::hex << std::setfill('0');
  for (const unsigned char byte : request.SerializeAsString()) out << std::setw(2) << int(byte);
}

void Run(const std::string& call, std::ostream& out) {
  if (call == "start") {
    AccessPoint self;
    Options o;
    ReadAll(self, o.frame, o.lead, o.modulus, o.lock_step, o.absences, o.reset);
    session = std::make_unique<Session>(self, o);
  } else if (call == "next_call") {
    if (auto request = session->NextCall()) {
      session->Complete(&*request);
      std::visit([&](const auto& each) { Print(each, out); }, *request);
    }
  } else if (call == "on_reply") {
    const auto method = Next<std::string>();
    out << session->OnReply(method == "Plan"             ? NextReply<v1::PlanResponse>()
                            : method == "GetAccessPoint" ? NextReply<v1::GetAccessPointResponse>()
                            : method == "UpdateAccessPoint"
                                ? NextReply<v1::UpdateAccessPointResponse>()
                                : NextReply<v1::DeleteAccessPointResponse>());
  } else if (call == "on_error") {
    Failure failure{grpc::StatusCode(Next<int>())};
    ReadAll(failure.message, failure.reason, failure.stay_away);
    out << session->OnError(failure);
  } else if (call == "state") {
    out << int(session->state) << " " << session->is_finally_refused;
  } else if (call == "settle") {
    out << session->Settle();
  } else if (call == "expect") {
    out << session->radio.Expect(Next<int64_t>());
  } else if (call == "assignments") {
    Print(session->radio.Assignments(Next<int64_t>()), out);
  } else if (call == "report") {
    const auto slot = Next<int64_t>();
    const auto outcomes = Next<std::vector<Outcome>>();
    session->radio.Report(slot, outcomes, Next<std::vector<Measurement>>());
  } else if (call == "update") {
    session->radio.Update(Next<AccessPoint>());
  } else if (call == "set_unavailable") {
    const auto users = Next<std::vector<std::string>>();
    session->radio.SetUnavailable(users, Next<std::vector<std::string>>());
  } else if (call == "set_absences") {
    session->radio.SetAbsences(Next<std::vector<Absence>>());
  } else if (call == "close") {
    session->radio.Close();
  } else {
    Print(session->statistics(), out);
  }
}

int main() { Serve(Run); }
