"use strict";

for (const time of document.querySelectorAll("time")) {
  time.textContent = new Date(time.dateTime).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "medium" });
}

// The page of a form that Redis could not take is the answer to a POST. Once the form is
// sent again, Back leads to the form's own page instead.
const unsent = document.getElementById("unsent");
unsent?.addEventListener("submit", () => history.replaceState(null, "", unsent.dataset.back));

// The rest takes the page off the screen as soon as the server says that its conversation has ended.
const { conversation, actor } = document.currentScript.dataset;
const address = "/events?" + new URLSearchParams({ conversation, actor });
let events, retry;

function listen() {
  stop();
  events = new EventSource(address);
  events.addEventListener("open", () => document.body.classList.add("watching"));
  events.addEventListener("signed-out", showEnd);
  events.addEventListener("impersonation-ended", showEnd);
  events.addEventListener("reconnect", listen);
  events.addEventListener("error", () => {
    stop(); // EventSource itself would give up for good after a 503
    retry = setTimeout(listen, 2000);
  });
}

function showEnd(event) {
  stop();
  document.querySelectorAll(".private").forEach((element) => element.remove());
  const card = document.getElementById(event.type);
  card.querySelector("p").textContent = event.data;
  card.hidden = false;
  document.title = card.querySelector("h1").textContent + " · Rollcall portal";
}

function stop() {
  clearTimeout(retry);
  events?.close();
  document.body.classList.remove("watching");
}

// Without HTTP/2 a browser has six connections to a site, so a hidden tab gives
// its own back. It is told when it is shown again.
function follow() {
  if (document.hidden) stop();
  else if (document.querySelector(".private")) listen();
}

if (conversation) {
  document.addEventListener("visibilitychange", follow);
  follow();
}
