"""The least files that the microscopes' readers accept. Only CZI has a writer of its maker's."""

import struct

from pylibCZIrw import czi


def write_czi(path, cube, nm, planes=1):
    with czi.create_czi(str(path)) as file:
        for z in range(planes):
            for channel, image in enumerate(cube):
                file.write(image[..., None], plane={"C": channel, "Z": z})
        file.write_metadata(channel_names={n: f"c{n}" for n in range(len(cube))})
    with czi.edit_czi(str(path)) as editor:
        builder = editor.create_metadata_builder()
        xml = builder.get_xml()
        for n, centre in enumerate(nm):
            start = xml.index(">", xml.index(f'Name="c{n}"')) + 1
            ranges = f"<Ranges>{centre - 4}-{centre + 4}</Ranges>"
            xml = f"{xml[:start]}<DetectionWavelength>{ranges}</DetectionWavelength>{xml[start:]}"
        builder.set_xml(xml)
        builder.commit()


def write_lif(path, cube, nm, declared=None, settings=""):
    """`cube` may have a first axis of channels. `settings` is the XML of the hardware."""

    def dimension(number, count, origin, length, step):
        return (
            f'<DimensionDescription DimID="{number}" NumberOfElements="{count}" Origin="{origin}" '
            f'Length="{length}" Unit="m" BytesInc="{step}" BitInc="0"/>'
        )

    bands, rows, cols = declared or cube.shape[-3:]
    count = len(cube) if cube.ndim == 4 else 1
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        'Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" '
        f'BytesInc="{2 * n * rows * cols}" BitInc="0"/>'
        for n in range(count)
    )
    cube = cube.swapaxes(0, 1) if cube.ndim == 4 else cube
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        '<Element Name="scan"><Data><Image><ImageDescription><Channels>'
        + f"{channels}</Channels><Dimensions>"
        + dimension(1, cols, 0, 1e-5, 2)
        + dimension(2, rows, 0, 1e-5, 2 * cols)
        + dimension(5, bands, nm[0] * 1e-9, (nm[-1] - nm[0]) * 1e-9, 2 * cols * rows * count)
        + f'</Dimensions></ImageDescription><Attachment Name="HardwareSetting">{settings}'
        "</Attachment></Image></Data>"
        f'<Memory Size="{cube.nbytes}" MemoryBlockID="M"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, cube.nbytes, 0x2A, 1) + b"M\0"
    path.write_bytes(head + block + cube.tobytes())


def _variant(name, value):
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, dict):
        items = b"".join(_variant(*item) for item in value.items())
        sizes = struct.pack("<IQ", len(value), 13 + len(label) + len(items))
        return b"\x0b" + label + sizes + items + bytes(8 * len(value))
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    return b"\x03" + label + struct.pack("<I", value)


def write_nd2(path, cube, nm, last=None):
    """`last` replaces the last channel's description."""
    bands, rows, cols = cube.shape
    attributes = {"uiWidth": cols, "uiWidthBytes": 2 * cols * bands, "uiHeight": rows}
    attributes |= {"uiComp": bands, "uiBpcInMemory": 16, "uiBpcSignificant": 16}
    probe = {"pFluorescentProbe": {"m_sName": ""}}
    planes = {f"a{n}": {"sDescription": f"{centre:g} nm"} | probe for n, centre in enumerate(nm)}
    planes[f"a{bands - 1}"] |= last or {}
    picture = {"bCalibrated": 0, "dCalibration": 1}
    picture["sPicturePlanes"] = {"uiCount": bands, "sPlaneNew": planes}
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes | {"uiSequenceCount": 1}),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"ImageDataSeq|0!": bytes(8) + cube.transpose(1, 2, 0).tobytes(),
    }

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content, index = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        index += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", index))
