// Values as text for people.

// formatName turns "IN_SERVICE" into "In service".
export function formatName(name) {
  if (name === "RMA") {
    return name;
  }
  return name[0] + name.slice(1).toLowerCase().replaceAll("_", " ");
}

export function formatNumber(n) {
  return Number(n).toLocaleString("en");
}

// formatElapsed gives the time between two timestamps, or without the second, up to now.
export function formatElapsed(from, to) {
  if (!from) {
    return "";
  }
  const end = to ? new Date(to) : Date.now();
  const seconds = Math.max((end - new Date(from)) / 1000, 0);
  if (seconds < 10) {
    return `${seconds.toFixed(1)} s`;
  }
  if (seconds < 60) {
    return `${seconds.toFixed(0)} s`;
  }
  const minutes = Math.floor(seconds / 60);
  if (minutes < 60) {
    return `${minutes} min ${Math.floor(seconds % 60)} s`;
  }
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}
