"""A stage without state, which takes each window one step further."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from whosebeat.signal.filters import MOST_TOGETHER
from whosebeat_services.contracts.active_method import unpack_window, window_record
from whosebeat_services.contracts.messages import WindowMessage
from whosebeat_services.contracts.stage import SOURCES, TARGETS, Outcome, Record, Stage
from whosebeat_services.hosting.stages import dead_letter, each_or_error


class WindowStage(Stage):
    def __init__(self, name: str, content_type: type, step: Callable[[Sequence[Any]], list[Any]]) -> None:
        self.name, self.source, self._content_type, self._step = name, SOURCES[name], content_type, step

    async def process(self, batch: Sequence[Record]) -> Outcome:
        return Outcome(await asyncio.to_thread(self._convert, batch))

    def _convert(self, batch: Sequence[Record]) -> list[Record]:
        """A few go from bytes to bytes before the next are touched, so that they stay in the CPU's cache."""
        groups = (batch[first : first + MOST_TOGETHER] for first in range(0, len(batch), MOST_TOGETHER))
        return [record for group in groups for record in self._convert_group(group)]

    def _convert_group(self, batch: Sequence[Record]) -> list[Record]:
        windows, outputs = [], []
        for record in batch:
            try:
                windows.append((record, unpack_window(record.value, self._content_type)))
            except Exception as error:
                outputs.append(dead_letter(record, error))
        results = each_or_error(self._step_further, [window for _, window in windows])
        for (record, _), result in zip(windows, results, strict=True):
            outputs.append(dead_letter(record, result) if isinstance(result, Exception) else result)
        return outputs

    def _step_further(self, windows: Sequence[WindowMessage[Any]]) -> list[Record]:
        results = zip(windows, self._step([window.content for window in windows]), strict=True)
        return [window_record(TARGETS[self.name], window.info, result) for window, result in results]
