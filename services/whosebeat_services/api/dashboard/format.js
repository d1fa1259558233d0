// Times and places in words.

export function duration(seconds) {
  if (seconds < 60) return `${Math.max(0, Math.floor(seconds))} s`;
  const minutes = Math.floor(seconds / 60);
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function clock(time) {
  const date = new Date(time), today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { hour: "2-digit", minute: "2-digit", ...(today ? {} : { day: "numeric", month: "short" }) });
}

export const bedName = (place) => (place.bed ? `Bed ${place.bed}` : place.stream_id);
export const bedLink = (place) => `#/bed?${new URLSearchParams({ stream: place.stream_id })}`;
export const wardName = (ward) => (ward ? `Ward ${ward}` : "No ward");
export const dotted = (...parts) => parts.filter(Boolean).join(" · ");

/** Sorts bed 2 before bed 10. */
export const naturally = new Intl.Collator(undefined, { numeric: true }).compare;
