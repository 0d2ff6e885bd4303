"""Cameras of our own on loopback. Each connection gets the next session's frames, and is then cut or goes silent."""

import base64
import contextlib
import functools
import http.client
import http.server
import io
import itertools
import re
import socket
import socketserver
import struct
import threading

import av
import cv2

from tests.support import FPS

LOGIN = "viewer:hunter2"
_X264 = {"tune": "zerolatency", "crf": "18", "g": "10", "threads": "1"}


def _encode(container, frames):
    """Yields each frame's packet, once it has been written to `container`."""
    stream = container.add_stream("libx264", FPS, _X264)
    stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
    for frame in frames:
        for packet in stream.encode(av.VideoFrame.from_ndarray(frame, "bgr24")):
            data = bytes(packet)
            container.mux(packet)
            yield data


def _transport_stream(frames):
    buffer, ends = io.BytesIO(), [0]
    with av.open(buffer, "w", "mpegts", options={"flush_packets": "1"}) as container:
        ends += [buffer.tell() for _ in _encode(container, frames)]
    return [buffer.getvalue()[start:end] for start, end in itertools.pairwise(ends)]


def _motion_jpeg(frames):
    jpegs = [cv2.imencode(".jpg", frame)[1].tobytes() for frame in frames]
    return [b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(j), j) for j in jpegs]


def _rtp(frames):
    """One NAL unit to a packet (RFC 6184), interleaved on the RTSP connection (RFC 2326). The timestamps wrap."""
    chunks, sequence = [], 0
    with av.open(io.BytesIO(), "w", "h264") as container:
        for n, data in enumerate(_encode(container, frames)):
            units, chunk = re.split(b"\0\0\0?\1", data)[1:], b""
            for unit in units:
                sequence, stamp = sequence + 1, (n - 7) * 90_000 // FPS % 2**32
                header = struct.pack("!BBHII", 0x80, 96 | 0x80 * (unit is units[-1]), sequence, stamp, 1)
                chunk += struct.pack("!cBH", b"$", 0, 12 + len(unit)) + header + unit
            chunks.append(chunk)
    return chunks


_SDP = "v=0\r\ns=camera\r\nt=0 0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n"
_PACKERS = {"rtsp": _rtp, "rtsp-udp": _rtp, "mpegts": _transport_stream, "mjpeg": _motion_jpeg}


class _Camera(socketserver.StreamRequestHandler):
    def handle(self):
        server = self.server
        with contextlib.suppress(OSError):
            if self._negotiate():
                for chunk in server.sessions.pop(0):
                    self._send(chunk)
                    server.over.wait(1 / FPS)
                server.over.wait(20 * server.stall)

    def _send(self, chunk):
        if self.server.kind != "rtsp-udp":
            self.wfile.write(chunk)
            return
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.bind(("127.0.0.1", 0))
            while chunk:
                end = 4 + int.from_bytes(chunk[2:4])
                sender.sendto(chunk[4:end], ("127.0.0.1", self._port))
                chunk = chunk[end:]

    def _negotiate(self):
        """Answer requests, in HTTP or RTSP, until one asks for the frames with the right password."""
        while words := self.rfile.readline().decode().split():
            headers, (method, _, protocol) = http.client.parse_headers(self.rfile), words
            status, extra, body = "200 OK", "", ""
            if headers["Authorization"] != f"Basic {base64.b64encode(LOGIN.encode()).decode()}":
                status, extra = "401 Unauthorized", 'WWW-Authenticate: Basic realm="camera"\r\nContent-Length: 0\r\n'
            elif not self.server.sessions:
                status = "503 Service Unavailable"
            elif method == "DESCRIBE":
                extra, body = f"Content-Type: application/sdp\r\nContent-Length: {len(_SDP)}\r\n", _SDP
            elif method == "SETUP" and self.server.kind == "rtsp-udp":
                if ports := re.search(r"client_port=(\d+)-\d+", headers["Transport"]):
                    self._port, extra = int(ports[1]), f"Session: 1\r\nTransport: RTP/AVP;unicast;{ports[0]}\r\n"
                else:
                    status = "461 Unsupported Transport"
            elif method == "SETUP":
                extra = "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
            elif self.server.kind == "mjpeg":
                extra = "Content-Type: multipart/x-mixed-replace; boundary=frame\r\n"
            self.wfile.write(f"{protocol} {status}\r\nCSeq: {headers['CSeq']}\r\n{extra}\r\n{body}".encode())
            if method == "GET" or (method == "PLAY" and status == "200 OK"):
                return status == "200 OK"
        return False


@contextlib.contextmanager
def _serving(handler, **state):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        vars(server).update(state, over=threading.Event())
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.over.set()
            server.shutdown()


@contextlib.contextmanager
def camera(kind, *sessions, stall=False, late=0):
    """Yields the URL of a camera of a kind in `_PACKERS`. Viewers join `late` frames into each session."""
    packed = {id(frames): frames for frames in sessions}
    packed = {key: _PACKERS[kind](frames)[late:] for key, frames in packed.items()}
    chunks = [packed[id(frames)] for frames in sessions]
    with _serving(_Camera, kind=kind, sessions=chunks, stall=stall) as address:
        yield f"{'rtsp' if kind.startswith('rtsp') else 'http'}://{LOGIN}@{address}/live"


class _Files(http.server.SimpleHTTPRequestHandler):
    def copyfile(self, source, sink):
        with contextlib.suppress(OSError):
            sink.write(source.read(self.server.cut))

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def website(folder, cut=None):
    """Yields the URL of `folder`. Each download breaks off after `cut` bytes."""
    with _serving(functools.partial(_Files, directory=folder), cut=cut) as address:
        yield f"http://{address}"


def write_live_playlist(path, frames):
    """HLS in one-second segments, with no end."""
    with av.open(str(path), "w", "hls", options={"hls_time": "1", "hls_flags": "omit_endlist"}) as container:
        list(_encode(container, frames))
